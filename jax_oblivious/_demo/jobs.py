"""The main job's training tasks. Each compiles and runs its methods, and returns a report."""

import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jax_oblivious import baselines
from jax_oblivious._training.aggregate_sources import aggregate_sources
from jax_oblivious.problems import digits, federated_runs, federation, oracle_runs
from jax_oblivious.problems.defences import DEFENCES

OURS, PAPER = "jax-oblivious", "the paper's steps"


@dataclasses.dataclass
class Report:
    title: str
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    remarks: list[str] = dataclasses.field(default_factory=list)
    source_weights: np.ndarray | None = None

    def timed(self, name: str, run: Callable[..., Any], *args: object) -> Any:
        start = time.perf_counter()
        result = jax.device_get(run(*args))
        self.seconds[name] = time.perf_counter() - start
        self.curves[name] = getattr(result, "curve", result)
        return result


def oblivious(
    key: Array, task: digits.Task, steps: int, batch_size: int, estimator: str | None, bars: bool
) -> Report:
    """`minimize` on digits, by default with both estimators, beside the usual defences."""
    corrupted = f", {task.name}: {1 - task.alpha:.0%} of gradients corrupted"
    report = Report("digits" + (", no corruption" if task.name == "clean" else corrupted))
    print(f"{report.title}. Compiling...", flush=True)
    estimators = {PAPER: "paper", OURS: "joint"} if estimator is None else {OURS: estimator}
    with ThreadPoolExecutor(1) as background:  # one core compiles while the other traces
        compiling = {
            name: background.submit(
                oracle_runs.ours(task, steps, batch_size, estimator=each, progress=bars)
                .lower(key)
                .compile
            )
            for name, each in estimators.items()
        }
        clairvoyant = oracle_runs.clairvoyant(task, steps, batch_size, bars).lower(key).compile()
        defended = oracle_runs.defended(task, steps, batch_size, bars).lower(key, 0).compile()
    for name, run in compiling.items():
        report.timed(name, run.result(), key)
    report.timed("clairvoyant", clairvoyant, key)
    for index, name in enumerate(DEFENCES):
        report.timed(name, defended, key, index)
    jax.effects_barrier()
    return report


def _numbers(among: np.ndarray) -> str:
    return ", ".join(map(str, np.flatnonzero(among))) or "none"


def faulty(key: Array, fault: str, alpha: float, steps: int) -> Report:
    """`aggregate_sources` on MNIST, beside the defences that can use the same trusted images."""
    world, (own, key) = federation.make_world(alpha=alpha), jax.random.split(key)
    count, bad = len(world.honest), ~world.honest & (fault != "none")
    report = Report(f"MNIST, {fault}: {bad.sum()} of {count} sources faulty")
    print(f"{report.title}. Compiling...", flush=True)
    methods = {  # the peers' settings are those that `benchmarks.sources.peers` finds
        OURS: aggregate_sources(own, alpha, count),
        "clairvoyant": federated_runs.clairvoyant(world),
        "mean": baselines.mean(),
        "FLTrust": baselines.fltrust(),
        "Zeno": baselines.zeno(world.trusted_loss, alpha, step=0.01, penalty=0.003),
        "Bant": baselines.bant(world.trusted_loss, count, step=1.0),
        "ByGARS++": baselines.bygars(count, rate=0.001),
    }

    def compile_(aggregator: optax.GradientTransformation) -> jax.stages.Compiled:
        options: dict[str, Any] = {"trusted": True, "steps": steps, "curve": True}
        run = functools.partial(federated_runs.train, key, world, aggregator, **options)
        return jax.jit(run).lower(0).compile()

    with ThreadPoolExecutor(2) as pool:
        runs = dict(zip(methods, pool.map(compile_, methods.values()), strict=True))
    index = federation.FAULTS.index(fault)
    outcomes = {name: report.timed(name, run, index) for name, run in runs.items()}
    report.source_weights = outcomes[OURS].source_weights
    late = outcomes[OURS].source_weights[-max(steps // 10, 1) :].mean(axis=0)
    out = late < 0.1 * late.max()
    report.remarks = [
        f"Sources shut out: {_numbers(out)}.",
        f"Honest but shut out: {_numbers(out & ~bad)}. Faulty but kept: {_numbers(bad & ~out)}.",
    ]
    return report
