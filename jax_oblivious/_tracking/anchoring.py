"""The first review of a run, which gives each slot of the list a candidate."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.rows import PyTree, Rows, one_row
from jax_oblivious._cluster.agreement import distances_from
from jax_oblivious._jax.blocks import map_live_within
from jax_oblivious._jax.numerics import copies, entries, take, working_dtype
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._tracking import majority, one_sided
from jax_oblivious._tracking.estimators import Joint, Starter, TwoSample, View, look
from jax_oblivious._tracking.review import Listing, review
from jax_oblivious._tracking.state import Anchor, Track, blank_anchor
from jax_oblivious._tracking.window import Kind, Window


def first_sets(
    estimator: Joint, listing: Listing, slots: Array, *, twin: bool
) -> tuple[Array, Array]:
    """The set that each of these slots follows, and whether there is one.

    Slot 0 starts on the best guess. If it goes on by rules of its own, that set has a `twin`: in
    slot 1 beside a clean majority, and otherwise after the other clusters.
    """
    if estimator.follows_majority:
        return listing.ranked((slots - 1).clip(0))
    if not twin:
        return listing.ranked(slots)
    again = 1 + jnp.cumprod(listing.clusters[listing.order[1:]], dtype=slots.dtype).sum(
        dtype=slots.dtype
    )
    return listing.ranked(jnp.where(slots == again, 0, jnp.where(slots > again, slots - 1, slots)))


def for_slot(estimator: Joint, windows: Window, slots: Array) -> Window:
    """With a clean majority, slot 0 follows that."""
    leads = (slots == 0) & estimator.follows_majority
    return windows._replace(kind=jnp.where(leads, int(Kind.MAJORITY), windows.kind))


def with_one_sided_path(
    listing: Listing, view: View, windows: Window, valid: Array
) -> tuple[Window, Array]:
    """Return the slots' windows and which are valid, with a one-sided path on the best mode.

    It takes the first free slot. If every dense place ends at a gap, there is no need for one.
    """
    modes = listing.valid & listing.windows.is_a(Kind.MODE)
    mode = take(listing.windows, jnp.where(modes, listing.looseness, jnp.inf).argmin())
    mode = one_sided.first_window(mode, view.sketch)
    starts = modes.any() & ~valid & (jnp.arange(len(valid)) == valid.argmin())
    return jax.vmap(optax.tree.where, (0, None, 0))(starts, mode, windows), valid | starts


def distances_to_sets(windows: Window, view: View, seed: Array, candidates: PyTree) -> Array:
    """Return how far each candidate lies from each window's centre, in the sketch."""

    def place(candidate: PyTree) -> Array:
        row = one_row(candidate, view.sketch.dtype)
        return (view.batch.like(candidate) if isinstance(view.batch, Rows) else row).sketch(seed)[0]

    return jax.vmap(distances_from, (None, 0))(windows.centre, jax.vmap(place)(candidates))


def _nearest_sets(listing: Listing, view: View, seed: Array, candidates: PyTree) -> Array:
    """Every cluster moves alike, so a tight one near a user's candidate will do."""
    windows = listing.windows
    away = distances_to_sets(windows, view, seed, candidates)
    cost = (away + windows.spread[None]) * jnp.where(windows.is_a(Kind.MODE), 4, 1)[None]
    return jnp.where(listing.valid[None], cost.clip(max=1e37), jnp.inf).argmin(axis=1)


def first_memories(
    start: Starter,
    view: View,
    model: PyTree,
    origins: tuple[Window, PyTree | None],
    old: Any,
    fresh: Array,
    budget: int | None,
) -> Any:
    """Return the `old` memories, with a new one in each `fresh` slot.

    `origins` holds each slot's window, and perhaps its candidate. An accelerator builds as many at
    once as fit the `budget`, and each may need a copy of the batch.
    """
    each = len(view.sketch) * entries(model) * view.sketch.dtype.itemsize
    return map_live_within(lambda slot, _: start(*take(origins, slot)), old, fresh, each, budget)


def first_anchor(
    estimator: Joint,
    seed: Array,
    batch: Any,
    model: PyTree,
    size: int,
    present: Array | None = None,
    candidates: MeanList | None = None,
    budget: int | None = None,
    explores: bool = False,
) -> Anchor:
    """Return an anchor on the user's `candidates`, or on the first `size` sets.

    `model` is like a row. If the run `explores`, a free slot may get a one-sided path.
    """
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(model)))
    blank = blank_anchor(seed, model, estimator.blank(model, dtype), dtype)
    scales, alpha = blank.tracks.leaf_scales, estimator.alpha
    view, measured = look(batch, model, seed, scales, alpha, present, fresh=candidates is None)
    listing = review(
        view.sketch, view.present, alpha, estimator.sigma, rare_first=estimator.in_loop
    )
    if candidates is None:
        slots, scales, status = jnp.arange(size), measured, listing.status
        sets, valid = first_sets(estimator, listing, slots, twin=not estimator.in_loop)
        windows = for_slot(estimator, take(listing.windows, sets), slots)
    else:
        valid, status, size = candidates.valid, candidates.status, len(candidates.valid)
        windows = take(listing.windows, _nearest_sets(listing, view, seed, candidates.means))

    memory = copies(blank.tracks.memory, size)
    if estimator.needs_candidate or candidates is not None:
        start, given = estimator.starter(seed, view), candidates and candidates.means
        memory = first_memories(start, view, model, (windows, given), memory, valid, budget)
    if explores:
        windows, valid = with_one_sided_path(listing, view, windows, valid)
    return blank._replace(
        valid=valid,
        status=status,
        tracks=Track(windows, memory, copies(scales, size)),
        guard=blank.guard._replace(majority=majority.start(take(windows, 0), alpha)),
        gradients=batch.tree if isinstance(estimator, TwoSample) else None,
    )
