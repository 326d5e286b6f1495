"""One command for any machine: check the kernels, steps and whole runs there, and time them.

Each time is the median of five blocks of calls after a warm-up, and leaves out compilation. An
accelerator gets the sizes of `docs/benchmarks.md`, and a CPU smaller ones. PyTorch's aggregators
run beside ours if it is installed. It writes `kernels`, `steps` and `runs`, as Markdown and as
JSON, and exits with an error if any result was wrong.
"""

import jax

from benchmarks.speed import aggregators, kernels, whole_runs
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import bandwidth

PARTS = {"kernels": kernels.rows, "steps": aggregators.rows, "runs": whole_runs.rows}


def main():
    args = arguments(__doc__, parts=list(PARTS))
    scale = "quick" if args.quick else "cpu" if jax.default_backend() == "cpu" else "accelerator"
    speed = bandwidth({"quick": 2**22, "cpu": 2**26, "accelerator": 2**28}[scale])
    print(f"{jax.device_count()} x {jax.devices()[0].device_kind}, {speed / 1e9:.0f} GB/s each")
    wrong = []
    for part in args.parts:
        table = Table(args, part)
        for row in PARTS[part](scale, speed):
            table.add(row)
        wrong += [row["work"] for row in table.rows if not row["right"]]
    if wrong:
        raise SystemExit(f"These results were wrong: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
