"""Run every benchmark, or those of some subjects. Each writes its tables to benchmarks/results."""

import argparse
import runpy
import subprocess
import sys
from pathlib import Path

from benchmarks.support.common import RESULTS
from benchmarks.support.programs import free_programs_if_many

SUBJECTS = ("fits", "oblivious", "sources", "estimators", "speed")


def modules(subject):
    """Those in the subject's folder that are programs."""
    paths = sorted((Path(__file__).parent / subject).glob("*.py"))
    names = [f"benchmarks.{subject}.{p.stem}" for p in paths if '"__main__"' in p.read_text()]
    return [name.removesuffix(".__main__") for name in names]


def run(name, quick):
    """A measurement gets a process of its own. Quick runs share their imports and programs."""
    if quick:
        free_programs_if_many()
        sys.argv = [name, "--quick"]
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    else:
        subprocess.run([sys.executable, "-m", name], check=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=SUBJECTS)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument("--tables-only", action="store_true", help="print the last results")
    args = parser.parse_args()
    if args.tables_only:
        for table in sorted(RESULTS.glob("*.md")):
            print(table.stem, table.read_text(), sep="\n\n")
        return
    for subject in args.subjects:
        for name in modules(subject):
            run(name, args.quick)


if __name__ == "__main__":
    main()
