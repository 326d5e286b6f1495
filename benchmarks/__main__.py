"""Run every benchmark, then copy the tables into docs/benchmarks.md.

`--quick` runs tiny sizes and leaves the docs alone. `--tables-only` copies the last results.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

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
    "speed",
)
PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def refresh(match):
    saved = RESULTS / f"{match[1]}.md"
    return (
        f"<!-- {match[1]} -->\n\n{saved.read_text()}\n<!-- end -->" if saved.exists() else match[0]
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--tables-only", action="store_true")
    args = parser.parse_args()
    for name in () if args.tables_only else NAMES:
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * args.quick], check=True
        )
    if not args.quick:
        PAGE.write_text(
            re.sub(r"<!-- ([\w-]+) -->.*?<!-- end -->", refresh, PAGE.read_text(), flags=re.DOTALL)
        )


if __name__ == "__main__":
    main()
