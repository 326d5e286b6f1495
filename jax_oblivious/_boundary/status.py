"""What can go wrong at run time, and what to do about it."""

import enum
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.sharding import on_this_process


class Status(enum.IntEnum):
    """The meaning of the integers in every `.status` array. The values are stable.

    >>> jo.Status(0).name, jo.Status(0).message
    ('OK', 'Nothing is wrong.')
    """

    OK = 0
    FEW_ROWS = 1
    AMBIGUOUS = 2
    ALPHA_TOO_LARGE = 3
    NOISE_CHANGED = 4
    NO_WINDOW = 5
    NO_MATCH = 6
    NO_USABLE_ROWS = 7
    DIVERGED = 8
    UNUSED = 9
    DROPPED = 10
    NO_AGREEMENT = 11
    BAD_ARGUMENT = 12
    WRONG_STATE = 13
    NO_MODEL = 14
    NOT_CONVERGED = 15
    BAD_START = 16
    ROUNDED = 17
    WEAK_EVIDENCE = 18

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Nothing is wrong.",
    Status.FEW_ROWS: "Too few rows support the estimate to trust it. Use more rows.",
    Status.AMBIGUOUS: (
        "Two shifts match about equally well, or a path lost its cluster and may now follow "
        "another. Use more rows, and check that the corruption is alike; or choose among the "
        "paths again by a trusted loss. Or so many rows are exactly zero that the rest could be "
        "either the gradient or faults: hide padding with row_mask. Or the rows split into "
        "groups, and the update follows a guess: choose a candidate, give aggregate_sources a "
        "trusted gradient, or set alpha above 1/2 if most rows are honest."
    ),
    Status.ALPHA_TOO_LARGE: (
        "Fewer than alpha of the rows lie together, so the result rests on those that do. "
        "Lower alpha."
    ),
    Status.NOISE_CHANGED: (
        "The rows are not distributed as they were at the anchor, so the estimate may be "
        "biased. If this lasts, the faults probably depend on the parameters: where rows come "
        "from named sources, use aggregate_sources."
    ),
    Status.NO_WINDOW: (
        "No window had a light enough edge, so the best one was used. "
        "Use more rows, a larger eta or a wider range of k."
    ),
    Status.NO_MATCH: (
        "The rows match nothing in the reference or at the anchor, so the result is zero. "
        "If this lasts in training, anchor again at the current parameters; or, if the faults "
        "depend on the parameters, use aggregate_sources."
    ),
    Status.NO_USABLE_ROWS: (
        "Almost every row is absent, NaN, infinite or huge, so the result is zero. "
        "Check the source of the rows."
    ),
    Status.DIVERGED: (
        "This path blew up and was stopped, as wrong candidates may. "
        "If every path does, lower the learning rate."
    ),
    Status.UNUSED: "This slot of the list holds no candidate. Use a slot that is valid.",
    Status.DROPPED: "This path was dropped for its trusted loss. Use a path that is valid.",
    Status.NO_AGREEMENT: (
        "Training keeps going against the trusted gradient, or that is broken, so the update may "
        "follow faulty sources. Read the state's source_scores and source_reasons, and hide "
        "doubtful sources with row_mask; or check the trusted data, or lower alpha."
    ),
    Status.BAD_ARGUMENT: (
        "Some rows had a repeated or out-of-range entry of source_ids, or a negative or NaN "
        "entry of row_weights, and were left out. Check those arguments."
    ),
    Status.WRONG_STATE: (
        "This state comes from a later format or another alpha, so the update is zero. "
        "Use the release and the alpha that it was saved with, or call init."
    ),
    Status.NO_MODEL: (
        "No model that was found fits alpha of the examples within max_residual. "
        "Check the data and the residual, or lower alpha, or raise max_residual."
    ),
    Status.NOT_CONVERGED: (
        "The steps stopped short of a minimum. Use a nearer start, or check that the residual is "
        "smooth. A badly conditioned model may need jax_enable_x64."
    ),
    Status.BAD_START: (
        "At the start the residuals or their derivatives are NaN or infinite, or no parameter "
        "changes them. Use another start: a norm, for one, has no derivative at zero."
    ),
    Status.ROUNDED: (
        "The data differ so little for their size that rounding hides their noise. Use "
        "jax_enable_x64, or subtract an offset in 64 bits first."
    ),
    Status.WEAK_EVIDENCE: (
        "Most sources seem to be faulty, but each has sent too few rows, or too noisy ones, to "
        "say which. So faulty rows may be in the update. Use more examples in each row, or sample "
        "from fewer sources so that each reports more often."
    ),
}

# From mild to fatal: a result that is noisy, may be biased, may be wrong, is missing.
_BY_SEVERITY = (
    Status.OK,
    Status.NO_WINDOW,
    Status.FEW_ROWS,
    Status.NOISE_CHANGED,
    Status.NOT_CONVERGED,
    Status.ROUNDED,
    Status.ALPHA_TOO_LARGE,
    Status.AMBIGUOUS,
    Status.WEAK_EVIDENCE,
    Status.NO_AGREEMENT,
    Status.BAD_ARGUMENT,
    Status.NO_MATCH,
    Status.NO_MODEL,
    Status.BAD_START,
    Status.NO_USABLE_ROWS,
    Status.DROPPED,
    Status.UNUSED,
    Status.DIVERGED,
    Status.WRONG_STATE,
)
_SEVERITY = np.argsort(_BY_SEVERITY).astype(np.int32)


class StatusError(RuntimeError):
    """Raised by `check`; the cause is in `.status`."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"{self.status.name}: {self.status.message}"


def check(result: Any) -> None:
    """Raise `StatusError` unless every status of `result` is `OK`.

    `result` is anything with a `.status`, or a status array. Along the last axis, which in a
    solution is the list, paths that have stopped are passed over while another is running. This
    reads values on the host, so call it outside `jit`, and on every process if there are several.

    >>> jo.check(jo.robust_mean(jax.random.key(0), jnp.zeros((200, 3)) / 0, 0.75))
    Traceback (most recent call last):
    jax_oblivious._boundary.status.StatusError: NO_USABLE_ROWS: ...
    """
    codes = np.atleast_1d(on_this_process(getattr(result, "status", result)))
    stopped = np.isin(codes, [Status.DIVERGED, Status.UNUSED, Status.DROPPED])
    faults = codes[(codes != Status.OK) & (~stopped | stopped.all(axis=-1, keepdims=True))]
    if faults.size:
        causes = faults[~np.isin(faults, [Status.UNUSED, Status.DROPPED])]
        raise StatusError(_BY_SEVERITY[_SEVERITY[causes if causes.size else faults].max()])


def worst_of(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """The most severe status among the cases whose condition holds, or `OK`."""
    status = severity = jnp.int32(0)
    for condition, code in cases:
        rank = _SEVERITY[code] if isinstance(code, Status) else jnp.asarray(_SEVERITY)[code]
        worse = condition & (rank > severity)
        status = jnp.where(worse, jnp.int32(code), status)
        severity = jnp.where(worse, rank, severity)
    return status


def worst_among(statuses: Array) -> Array:
    """The most severe entry of a vector of statuses."""
    return statuses[jnp.asarray(_SEVERITY)[statuses].argmax()]


def slot_statuses(valid: Array, own: Array, of_list: Array) -> Array:
    """Each valid slot's `own` status. The rest are `UNUSED`, or say why the whole list is empty."""
    explained = ~valid.any() & (of_list != 0)
    return jnp.where(valid, own, jnp.where(explained, of_list, jnp.int32(Status.UNUSED)))


def has(status: Array, *codes: Status) -> Array:
    """Whether `status` is one of `codes`."""
    return functools.reduce(jnp.logical_or, (status == int(code) for code in codes))


def is_blank(status: Array) -> Array:
    """Whether a result with this status is zero because there is none."""
    return has(status, Status.NO_MATCH, Status.NO_USABLE_ROWS, Status.WRONG_STATE)
