"""A progress bar driven from inside a compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jax_oblivious._boundary.extras import require

_UPDATES = 100


def progress_bar(steps: int, label: str) -> Callable[[Array], None]:
    """A function to call with the number of steps done: the library's only host callback."""
    tqdm = require("tqdm.auto", "progress").tqdm
    every = max(steps // _UPDATES, 1)
    bars: list[Any] = []

    def show(done: Any) -> None:
        if not bars:
            bars.append(tqdm(total=steps, desc=label, unit="step"))
        bars[0].update(int(done) - bars[0].n)
        if int(done) == steps:
            bars.pop().close()

    def report(done: Array) -> None:
        due = (done > 0) & ((done % every == 0) | (done == steps))
        lax.cond(due, lambda: jax.debug.callback(show, done), lambda: None)

    return report
