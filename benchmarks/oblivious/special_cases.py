"""What each special case of the default estimator is worth on the random instances of the model."""

import contextlib
from unittest import mock

import jax

from benchmarks.oblivious import draw_cases
from benchmarks.support.common import Table, arguments
from jax_oblivious._cluster import gaps
from jax_oblivious._mean import candidates, offsets
from jax_oblivious._tracking import following, majority

NEVER = 1e9
WITHOUT = {  # for a width of `draw_cases.SHAPES`: the module, and the values that switch a case off
    5: {
        "nothing": None,
        "growing a window with the rows inside": (following, {"_GROWTH": 0.0}),
        "refitting a window after overflow": (following, {"_RESCALED": NEVER}),
        "putting small sets last": (candidates, {"_LIGHT_TAILS": 0.0}),
        "putting cores and the whole sample last": (
            candidates,
            {"_CORE_PENALTY": 1.0, "_WHOLE_PENALTY": 1.0},
        ),
        "dropping cores that are a cluster's middle": (candidates, {"_MIDDLE": 0.0}),
        "an offset along one axis": (offsets, {"_DOMINANT": NEVER}),
        "strays in a gap": (gaps, {"_STRAYS": 10**6}),
    },
    33: {
        "nothing": None,
        "dropping tight groups and rays": (majority, {"_FEWEST_TOGETHER": NEVER}),
        "clipping": (majority, {"_MOST_PULL": NEVER}),
    },
}


def main():
    args = arguments(__doc__, first=3000, draws=30)
    table, seeds = Table(args, "special-cases"), range(args.first, args.first + args.draws)
    for width, cases in ({1: {"nothing": None}} if args.quick else WITHOUT).items():
        for name, change in cases.items():
            jax.clear_caches()
            with (
                mock.patch.multiple(change[0], **change[1]) if change else contextlib.nullcontext()
            ):
                found = [
                    draw_cases.result("joint", seed, width)[1]
                    for seed in seeds[: 1 if args.quick else None]
                ]
            row = {"width": width, "without": name, "draws": len(found)}
            row["missed"] = sum(not excess <= 1 for excess in found)
            table.add(
                row
                | {"mean error over what is allowed": sum(min(x, 1) for x in found) / len(found)}
            )


if __name__ == "__main__":
    main()
