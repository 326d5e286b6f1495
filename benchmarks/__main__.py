"""Run every benchmark. Each writes its full tables to benchmarks/results."""

import argparse
import subprocess
import sys

from benchmarks.common import RESULTS

NAMES = (
    "sources",
    "source_peers",
    "source_limits",
    "source_attacks",
    "byzfl_protocol",
    "training",
    "shift",
    "consistency",
    "list_decoding",
    "robust_mean",
    "alpha_sweep",
    "regression",
    "attacks",
    "large_model",
    "soak",
    "flower_strategies",
    "language_model",
    "step_speed",
    "speed",
    "batching",
    "a100",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument("--tables-only", action="store_true", help="print the last results")
    args = parser.parse_args()
    if args.tables_only:
        for table in sorted(RESULTS.glob("*.md")):
            print(table.stem, table.read_text(), sep="\n\n")
        return
    for name in NAMES:
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * args.quick], check=True
        )


if __name__ == "__main__":
    main()
