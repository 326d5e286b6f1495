"""One path of the list as an optax transformation."""

from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.complex_leaves import accepting_complex, as_real
from jax_oblivious._boundary.data_parallel import Devices
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows, check_like
from jax_oblivious._boundary.sharding import compiled, on_this_process
from jax_oblivious._boundary.status import Status
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import take, working_dtype
from jax_oblivious._mean.list_decoding import check_list_size
from jax_oblivious._tracking.anchoring import first_anchor
from jax_oblivious._tracking.state import Anchor, blank_anchor
from jax_oblivious._training import aggregate_step, keywords
from jax_oblivious._training.aggregate_step import AggregateState, Settings, estimator_for


def _slot(anchor: Anchor, index: Array | int) -> Anchor:
    valid = anchor.valid[index] & (index >= 0) & (index < len(anchor.valid))
    return anchor._replace(valid=valid, tracks=take(anchor.tracks, index))


def _is_paper(estimator: str) -> bool:
    if estimator not in ("joint", "paper"):
        raise ValueError(f"estimator must be 'joint' or 'paper', got {estimator!r}.")
    return estimator == "paper"


def _check_origin(name: str, anchor: Anchor, paper: bool) -> None:
    if (anchor.tracks.memory is not None) != paper:
        other = "joint" if paper else "paper"
        raise ValueError(f"This {name} was made with estimator={other!r}. Use the same estimator.")


@compiled("alpha", "size", "paper")
def _anchor(
    key: Array,
    rows: Rows,
    alpha: float,
    sigma: Array | None,
    size: int,
    present: Array | None,
    paper: bool,
) -> Anchor:
    estimator, model = estimator_for(paper, alpha, sigma), rows.row_shape()
    anchor = first_anchor(estimator, hashing.seed_of(key), rows, model, size, present)
    return anchor._replace(model=optax.tree.zeros_like(model, jnp.int8))


def make_anchor(
    key: Array,
    gradients: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    list_size: int | None = None,
    row_mask: Array | None = None,
    estimator: Literal["joint", "paper"] = "joint",
) -> Anchor:
    """List-decode a batch of gradients, of any size, for `aggregate(..., anchor=...)`.

    Take it at the parameters that training starts from. A larger batch shows narrower gaps, and
    lowers the bias of the paper's estimator. `anchor.valid` tells which candidates are worth a
    model. `list_size` is as in `list_decode_mean`; `row_mask` and `estimator` as in `aggregate`.

    >>> rows = jax.random.normal(jax.random.key(0), (200, 4)).at[:150].add(50.0)
    >>> anchor = jo.make_anchor(jax.random.key(1), rows, alpha=0.25)
    >>> anchor.mass[:2].tolist()
    [0.75, 0.25]
    """
    alpha, sigma = checks.check_alpha(alpha), checks.check_sigma(sigma)
    rows = as_rows("gradients", as_real(gradients))
    checks.check_enough_rows("gradients", rows.size, alpha)
    size, present = check_list_size(list_size, alpha), keywords.check_options(rows, row_mask).mask
    key, paper = checks.check_key(key), _is_paper(estimator)
    return _anchor(key, rows, alpha, rows.scalar(sigma), size, present, paper)


def aggregate(
    key: Array,
    alpha: float,
    candidate: int | Array | None = None,
    *,
    sigma: checks.Scalar | None = None,
    anchor: Anchor | None = None,
    axis_name: Hashable | None = None,
    estimator: Literal["joint", "paper"] = "joint",
    reanchor: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that turns a stack of gradients into one. Put it first in a chain.

    Its `update` takes per-example, per-microbatch or per-client gradients on axis 0, and two
    optional keywords: `row_mask`, False for rows that are absent, and `row_weights`, such as each
    client's number of examples. A batch that it cannot use gives a zero update; the state's
    `status` says why. If the rows come from named sources, `aggregate_sources` withstands more.

    Args:
        key: a PRNG key. Models that share a key and a first batch share one list.
        alpha: a lower bound on the fraction of clean rows; a static number.
        candidate: the slot of the list to follow, below `floor(4 / alpha)`; it may be traced.
            Slot 0 is the best guess, and for `alpha > 1/2` the answer. None follows it too, but
            its status is `AMBIGUOUS` if the first batch has several clusters that could be clean.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`.
        anchor: the result of `make_anchor`. By default the first usable batch is the anchor.
        axis_name: inside `jax.shard_map` or `jax.pmap`, the axis over which the rows are spread.
        estimator: `"joint"` follows one ball in a sketch of the rows. `"paper"` runs the paper's
            steps on every rotated coordinate, which costs more and gathers the devices' rows.
        reanchor: anchor again, along the same cluster, when the noise has shrunk or grown or the
            batches have stopped matching. False keeps the first anchor for ever.

    >>> tx = optax.chain(jo.aggregate(jax.random.key(0), alpha=0.25), optax.sgd(1.0))
    >>> params = {"w": jnp.zeros((6, 8)), "b": jnp.zeros(())}
    >>> gradients = {"w": jnp.ones((128, 6, 8)).at[:96].set(jnp.nan), "b": jnp.ones(128)}
    >>> updates, state = tx.update(gradients, tx.init(params))
    >>> round(float(updates["w"].mean()), 3), round(float(state[0].rows_used))
    (-1.0, 32)
    """
    alpha, sigma = checks.check_alpha(alpha), checks.check_sigma(sigma)
    key = checks.check_key(key)
    paper = _is_paper(estimator)
    if anchor is not None:
        checks.check_state("anchor, which comes from make_anchor,", anchor, Anchor)
        _check_origin("anchor", anchor, paper)
        anchor = on_this_process(anchor)
    size = check_list_size(None, alpha) if anchor is None else len(anchor.valid)
    slot = 0 if candidate is None else candidate
    checks.check_candidate(slot, size)
    devices, reanchor = Devices(axis_name), checks.check_flag("reanchor", reanchor)
    settings = Settings(alpha, paper, devices, reanchor, reviews=reanchor or anchor is None)

    def init(params: PyTree) -> AggregateState:
        params, index = keywords.check_model(params), jnp.array(slot, jnp.int32)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        if anchor is None or not jax.tree.leaves(params):
            memory = estimator_for(paper, alpha, sigma).blank(params, dtype)
            own = blank_anchor(hashing.branch(hashing.seed_of(key), 0), params, memory, dtype)
        else:  # copied, so that the state can be donated
            check_like("the anchor's gradients", anchor.model, "params", params)
            own = jax.tree.map(jnp.array, _slot(jax.tree.map(jnp.asarray, anchor), index))
        return AggregateState(
            status=jnp.int32(Status.OK),
            rows_used=jnp.zeros((), own.mass.dtype),
            share_kept=jnp.zeros((), own.mass.dtype),
            candidate=index,
            anchored=jnp.array(anchor is not None),
            anchor=own._replace(model=optax.tree.zeros_like(params, jnp.int8)),
            unguided=jnp.array(candidate is None),
            batches=jnp.int32(0),
            misses=jnp.int32(0),
            reviewed_noise=jnp.zeros((), own.mass.dtype),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree | None = None,
        *,
        row_mask: Any = None,
        row_weights: Any = None,
        **others: Any,
    ) -> tuple[PyTree, AggregateState]:
        keywords.warn_of_near_misses(others)
        checks.check_state("state", state, AggregateState)
        model = state.anchor.model
        if not jax.tree.leaves((updates, model)):
            return updates, state
        _check_origin("state", state.anchor, paper)
        rows = keywords.stacked_rows("aggregate", updates, model, state.rows_used.dtype)
        devices.check_unsummed(rows.tree)
        checks.check_enough_rows("gradients", rows.size * devices.count, alpha)
        options = keywords.check_options(rows, row_mask, row_weights)
        found, state = aggregate_step.update(rows, state, options, rows.scalar(sigma), settings)
        return keywords.cast_like(found, updates if params is None else params), state

    return accepting_complex(optax.GradientTransformationExtraArgs(init, update))
