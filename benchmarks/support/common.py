"""What every benchmark shares: flags, the description of the machine, and saved tables."""

import argparse
import json
import math
import os
import platform
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).parents[1] / "results"


def arguments(description, **defaults):
    """Parse the common flags, and one more for each entry of `defaults`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for results")
    for name, default in defaults.items():
        many = isinstance(default, list)
        kind = type(default[0] if many else default)
        flag = "--" + name.replace("_", "-")
        parser.add_argument(
            flag,
            type=kind,
            default=default,
            nargs="+" if many else None,
            help=f"default: {default}",
        )
    args = parser.parse_args()
    if args.quick:
        args.output /= "quick"
    print(machine(), flush=True)
    return args


def machine():
    device = jax.devices()[0]
    return (
        f"{device.platform} ({device.device_kind}, {platform.machine()}, {os.cpu_count()} cores), "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}"
    )


def _cell(value):
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


class Table:
    """Rows that are printed as they come, and saved as Markdown and JSON."""

    def __init__(self, args, name):
        self.path, self.rows, self.lines = args.output / name, [], []
        args.output.mkdir(parents=True, exist_ok=True)
        print(f"\n{name}", flush=True)

    def _write(self, cells):
        self.lines.append("| " + " | ".join(cells) + " |")
        print(self.lines[-1], flush=True)

    def add(self, row):
        row = {name: v.item() if hasattr(v, "item") else v for name, v in row.items()}
        if not self.rows:
            self._write(row)
            self._write("---" for _ in row)
        self.rows.append(row)
        self._write(map(_cell, row.values()))
        self.path.with_suffix(".md").write_text("\n".join(self.lines) + "\n")
        self.path.with_suffix(".json").write_text(
            json.dumps({"machine": machine(), "rows": self.rows}, indent=1)
        )


def rms(errors):
    """The root-mean-square length of `(trials, dim)` errors."""
    return float(np.sqrt(np.mean(np.sum(np.square(errors, dtype=np.float64), axis=-1))))


def _in_groups(vmapped, size, *stacks):
    """`vmapped(*stacks)` on the host, `size` trials at a time. The last group is filled up."""
    trials = len(stacks[0])
    groups = np.minimum(np.arange(trials + -trials % size), trials - 1).reshape(-1, size)
    parts = [jax.device_get(vmapped(*(x[group] for x in stacks))) for group in groups]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:trials], *parts)


def even_groups(trials, most):
    """The smallest group size, of at most `most`, that needs no more groups than `most` does."""
    return math.ceil(trials / math.ceil(trials / most))


def over_trials(function, seed, *stacks, entries=2**25):
    """`function(key, *trial)` vmapped over the trials, as many at a time as fit in `entries`."""
    keys = jax.random.split(jax.random.key(seed), len(stacks[0]))
    size = even_groups(len(keys), max(entries // stacks[0][0].size, 1))
    return _in_groups(jax.vmap(function), size, keys, *stacks)


def over_keys(function, at_once):
    """`function(key, *shared)` as a function of many keys, vmapped `at_once` at a time."""
    vmapped = jax.jit(jax.vmap(lambda key, shared: function(key, *shared), (0, None)))
    return lambda keys, *shared: _in_groups(lambda part: vmapped(part, shared), at_once, keys)
