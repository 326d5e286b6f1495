"""How many random federations with a faulty majority hold, for `aggregate_sources` and two peers.

Seeds below 500 were looked at while tuning. Zeno is tuned on six of those for each shape, and
FLTrust has no setting. A shape is three numbers: the sources, those in a round, and images a row.
"""

import itertools

import numpy as np

import jax_oblivious as jo
from benchmarks.sources import fault_cases
from benchmarks.sources.fault_cases import ALPHA, FAULTS, HOLDS, SILENT, Shape
from benchmarks.sources.hard_cases import flagged
from benchmarks.support.common import Table, arguments

ZENO = list(itertools.product([0.01, 0.1, 1.0], [0.003, 0.03, 0.3]))


def zeno(key, case, trusted_loss, step, relative_penalty):
    return jo.baselines.zeno(trusted_loss, ALPHA, step, step * relative_penalty)


def fltrust(key, case, trusted_loss):
    return jo.baselines.fltrust()


def losses(make, shape, seeds, steps, settings=()):
    runs = [fault_cases.loss(make, shape, seed, settings, steps) for seed in seeds]
    return tuple(map(np.array, zip(*runs, strict=True)))


def peers(shape, seeds, steps):
    """How many of the draws each peer holds."""
    tuning = range(min(len(FAULTS), len(seeds)))
    best = min(ZENO, key=lambda settings: losses(zeno, shape, tuning, steps, settings)[0].mean())
    found = {
        "Zeno": losses(zeno, shape, seeds, steps, best),
        "FLTrust": losses(fltrust, shape, seeds, steps),
    }
    return {name: (lost <= HOLDS).sum() for name, (lost, _) in found.items()}


def main():
    shapes = [number for shape in fault_cases.SHAPES for number in shape]
    args = arguments(__doc__, first=500, draws=60, shapes=shapes)
    steps, summary = 2 if args.quick else fault_cases.STEPS, []
    if args.quick:
        args.shapes, args.draws = shapes[:3], 1
    misses, seeds = Table(args, "fault-draws-short"), range(args.first, args.first + args.draws)
    for shape in map(Shape._make, np.reshape(args.shapes, (-1, 3)).tolist()):
        lost, statuses = losses(fault_cases.ours, shape, seeds, steps)
        holds, flags = lost <= HOLDS, np.array([flagged(each) for each in statuses])
        weak = np.array([flagged(each == jo.Status.WEAK_EVIDENCE) for each in statuses])
        for index in np.flatnonzero(~holds):
            case = fault_cases.draw(seeds[index], shape.sources)
            row = {"shape": str(shape), "seed": seeds[index], "draw": str(case)}
            misses.add(row | {"points lost": 100 * lost[index], "flagged": flags[index]})
        summary.append(
            {"shape": str(shape), "draws": len(seeds), "hold": holds.sum()}
            | {"silent": ((lost > SILENT) & ~flags).sum()}
            | {"hold with a status": (holds & flags).sum()}
            | {"with WEAK_EVIDENCE": (holds & weak).sum()}
            | peers(shape, seeds, steps)
        )
    table = Table(args, "fault-draws")
    for row in summary:
        table.add(row)


if __name__ == "__main__":
    main()
