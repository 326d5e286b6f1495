"""The review: list the sets of rows in one batch that could be the clean ones, as windows.

1. **Seed** at the densest places.
2. **Propose** four sets around each seed: the rows before the first gap; those together with a few
   rare rows beyond it; the rows before a later gap; and the mode, in case there is no gap. One
   more set holds every row. Each set moves to its own mean and is cut again.
3. **Rank** the sets by how tight they are for their mass, and drop the copies.

The first review of a run starts its paths. A later one finds lost rows again, by `heir`, and sees
the clusters that larger noise had hidden.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.agreement import SHARE
from jax_oblivious._cluster.sample import (
    ABOUT,
    FARTHEST,
    Sample,
    fewest_clean,
    row_sizes,
)
from jax_oblivious._cluster.survey import cover
from jax_oblivious._jax import loops
from jax_oblivious._jax.fusion import once, stack_in_one_kernel, totals
from jax_oblivious._jax.numerics import (
    matmul,
    ratio,
    rough_log,
    rounding,
    squared_norm,
    take,
    total,
)
from jax_oblivious._jax.selection import indices_of, sort
from jax_oblivious._tracking.step import WIDEST_MODE
from jax_oblivious._tracking.window import (
    MATCH,
    ROOM,
    Kind,
    Window,
    labels,
    mismatch,
    soft_edge,
)

PERIOD, _LONGEST_STAGE = 8, 512  # steps
_MIXTURE = 1.7  # times alpha: a heavier cluster may hold two that could be the clean one
NOISE_CHANGE = 4.0  # noise that has shrunk or grown by this factor is worth a review
_FIRST, _RARE, _LATER, _MODE = range(4)  # the proposals around one seed
_ROWS, _CLEAN_ROWS = 1024, 128  # in all, and clean ones: more would place the gaps no better
_PROBES, _MOST_PROBES = 16, 1024  # per 1 / alpha
_SEEDS, _MOVES = 1.5, 3  # per 1 / alpha; and of each set towards its mean
_BALL = 0.6  # of alpha: the share of the probes around a seed
_FEWEST_DENSE = 8  # rows that end at a wide gap speak against alpha, if there are so many
_STRAYS, _RARE_ROWS, _RARE_GAP = 1 / 32, 0.25, 2.5  # parts of a set's rows; a ratio of distances
_BUDGET, _PULL = (
    10.0,
    5.0,
)  # in a set's mean distance: that with rare rows, and how far they move it
_REACH = 12.0  # in spreads, since a few hard examples may come to lie far beyond any row of today
# Sets that end at no gap count as this much looser. The middle of a heavy-tailed cluster can be
# 25 times tighter than the whole of it.
_WHOLE_PENALTY, _MODE_PENALTY = 4.0, 100.0
_ALIKE, _ERRORS = 0.85, 2.0  # copies share this part of their rows, and their means are this close
_MIDDLE = 3.0  # a mode that is this many times tighter than a cluster is more than its middle
LOOSER = 5.0  # all clusters carry the same noise, so a mode this much wider is no cluster
_MOST_SPREAD = 3.0  # in sigmas: a set of rows wider than this is not the clean one


class Listing(NamedTuple):
    """The sets of one batch. `order` has their indices, with the best guess first."""

    windows: Window
    looseness: Array  # what they are ranked by; infinite for a set that was dropped
    order: Array
    last: Array  # the distance of each set's farthest row
    status: Array

    @property
    def valid(self) -> Array:
        return self.looseness < jnp.inf

    @property
    def is_whole(self) -> np.ndarray:
        return np.arange(len(self.order)) == len(self.order) - len((_LATER, _MODE))

    @property
    def clusters(self) -> Array:
        """The sets that end at a gap, and leave some rows out."""
        return self.valid & self.windows.is_a(Kind.CLUSTER) & ~self.is_whole

    def ranked(self, ranks: Array) -> tuple[Array, Array]:
        """The index of the set of each rank, and whether there is one."""
        indices = self.order[ranks.clip(0, len(self.order) - 1)]
        return indices, self.valid[indices] & (ranks < len(self.order))


def _sample(sketch: Array, present: Array, alpha: float) -> tuple[Sample, Array]:
    """Enough rows to show the layout, shuffled with the usable ones first; and their unit."""
    shuffle = np.random.default_rng(0).permutation(len(sketch)).astype(np.int32)
    every = jnp.where(present, row_sizes(sketch), jnp.inf)
    known = every < jnp.inf
    chosen = indices_of(known[shuffle], 0)[: max(_ROWS, math.ceil(_CLEAN_ROWS / alpha))]
    rows = jnp.asarray(shuffle).at[chosen].get(mode="clip")
    sizes = jnp.where(chosen < len(sketch), every[rows], jnp.inf)
    given, whole, positive = totals(sizes.dtype, present, known, known & (every > 0))
    part = ratio(whole.clip(max=len(chosen)), whole)

    upward = sort(jnp.where(sizes > 0, sizes, jnp.inf))
    unit = upward[(alpha / 4 * part * positive).astype(jnp.uint32)]
    unit = once(jnp.where(unit < jnp.inf, unit, 1))
    usable = sizes / FARTHEST < unit
    points = jnp.where(usable[:, None], sketch[rows], 0) / unit
    return Sample(
        points, usable, part * given, total(usable, unit.dtype), upward[0] == jnp.inf
    ), unit


def _seeds(sample: Sample, alpha: float) -> tuple[Array, Array]:
    """The means of the tightest balls of probes that hardly overlap, and which of them exist."""
    count = min(math.ceil(_PROBES / alpha), _MOST_PROBES)
    probes = sample._replace(points=sample.points[:count], usable=sample.usable[:count])
    usable = sample.usable_rows.clip(max=len(probes.points))
    size = jnp.ceil(_BALL * alpha * usable * ratio(sample.present, sample.usable_rows))
    size = jnp.minimum(size.clip(2), usable).clip(1)
    squares = probes.distances(probes.points)
    radii = sort(squares)[:, size.astype(jnp.uint32) - 1] + rounding(probes.points)
    balls = (squares <= 1.3**2 * radii[:, None]) & probes.usable[None] & probes.usable[:, None]
    members = cover(balls.astype(size.dtype), radii, 0.75 * size, math.ceil(_SEEDS / alpha) + 1)[0]
    counts = total(members)
    return ratio(matmul(members, probes.points), counts[:, None]), counts > 0


def _ends(outward: Array, sample: Sample, alpha: float) -> Array:
    """The number of rows in each proposal around one seed, or zero if it ends at no gap."""
    counts, clarity = gaps.counts_of(outward[0]), jax.vmap(gaps.clarity)(outward)
    least = jnp.minimum(fewest_clean(alpha, sample.present), sample.usable_rows)
    # A set that is too small to be the clean one counts only if it is all that stands out.
    short = (clarity[_FIRST] > 0.8 * gaps.CLEAR) & (counts >= _FEWEST_DENSE)
    shows = (
        jnp.where(counts < least, short.astype(int), 2 * (clarity[_FIRST] > 0).astype(int)).argmax()
        + 1
    )
    # A gap may hold strays, so it shows from a few rows before its place.
    shows = shows.astype(counts.dtype)
    near = (counts >= shows) & (counts <= shows * (1 + _STRAYS) + 1) & (short | (counts >= least))
    own = jnp.where(near, clarity[_FIRST], 0)
    first = (own.argmax() + 1).astype(counts.dtype)

    rare, beyond = counts <= first * (1 + _RARE_ROWS), jnp.append(outward[_RARE, 1:], jnp.inf)
    steps = jnp.where(rare & (counts > first) & (beyond < jnp.inf), beyond / outward[_RARE], 0)
    later = jnp.where(rare | (counts < least), 0, clarity[_LATER])
    merits = stack_in_one_kernel([own, jnp.where(steps > _RARE_GAP**2, steps, 0), later, 0 * own])
    return jnp.pad(merits, ((0, 0), (1, 0))).argmax(axis=1)


class _Sets(NamedTuple):
    centres: Array
    squares: Array  # the squared distances of the rows, from the centres before their last move
    marks: Array  # the distances of the rows of four ranks: inner, noise, last and following
    at_gap: Array
    moved: Array  # the squared length of the last move

    def members(self) -> Array:
        return jnp.sqrt(self.squares) <= self.marks[:, 2:3].clip(max=FARTHEST**1.2)


def _propose(sample: Sample, seeds: Array, alpha: float) -> _Sets:
    size, dtype = 4 * len(seeds), seeds.dtype
    whole = np.arange(size) == size - len((_LATER, _MODE))
    inner, enough = (
        jnp.minimum(jnp.ceil(share * alpha * sample.present), sample.usable_rows).clip(least)
        for share, least in ((SHARE / 4, 1), (SHARE, 2))
    )

    def move(_: int, sets: _Sets) -> _Sets:
        squares = sample.distances(sets.centres) + rounding(sets.centres)[:, None]
        outward = sort(squares)
        counts = jax.vmap(lambda x: _ends(x, sample, alpha))(outward.reshape(len(seeds), 4, -1))
        counts = jnp.where(whole, sample.usable_rows, counts.ravel().astype(dtype))
        last = jnp.where(counts > 0, counts, enough)
        ranks = jnp.stack(jnp.broadcast_arrays(inner, enough, last, last + 1), 1)
        marks = jnp.take_along_axis(
            outward, ranks.astype(jnp.uint32) - 1, 1, mode="fill", fill_value=jnp.inf
        )
        sets = _Sets(sets.centres, squares, jnp.sqrt(marks), counts > 0, sets.moved)
        sums = matmul(
            sets.members().astype(dtype),
            jnp.pad(sample.points, ((0, 0), (0, 1)), constant_values=1),
        )
        means = ratio(sums[:, :-1], sums[:, -1:])
        return sets._replace(centres=means, moved=squared_norm(means - sets.centres))

    zeros = jnp.zeros((size, len(sample.points)), dtype), jnp.zeros((size, 4), dtype)
    start = _Sets(
        jnp.repeat(seeds, 4, axis=0), *zeros, jnp.zeros(size, bool), jnp.zeros(size, dtype)
    )
    return loops.fori_loop(0, _MOVES, move, start)


def _rank(
    sets: _Sets,
    exist: Array,
    sizes: tuple[Array, ...],
    sample: Sample,
    alpha: float,
    rare_first: bool,
) -> Array:
    """Each set's looseness, which is infinite for a copy of a better one."""
    counts, lengths, spreads = sizes
    members = sets.members().astype(spreads.dtype)
    index = np.arange(len(exist))
    whole, mode = index == len(index) - len((_LATER, _MODE)), ~sets.at_gap
    penalty = jnp.where(
        mode, _MODE_PENALTY, np.where(whole, _WHOLE_PENALTY, 1).astype(counts.dtype)
    )
    looseness = rough_log(penalty) + 2 * rough_log(spreads / counts.clip(1))
    # A set that only bad luck could make the clean one yields to any compact cluster.
    small = counts < ABOUT * alpha * sample.present
    compact = exist & ~small & ~mode & (sets.marks[:, 2] <= gaps.COMPACT * spreads)
    tiny = counts < jnp.minimum(fewest_clean(alpha, sample.present), sample.usable_rows)
    exist &= ~(tiny & ~mode & compact.any())
    looseness = jnp.where(exist, looseness + jnp.where(small & compact.any(), 1e3, 0), jnp.inf)

    # Entry (i, j) says whether set i adds nothing to set j.
    apart = jnp.sqrt(squared_norm(sets.centres[:, None] - sets.centres[None]))
    own, other, shared = spreads[:, None], spreads[None], matmul(members, members.T)
    copy = shared >= _ALIKE * jnp.maximum(counts[:, None], counts[None])
    copy &= apart <= _ERRORS * jnp.minimum(own, other) * lax.rsqrt(counts.clip(1))[:, None]
    middle = (apart <= other) & (other <= _MIDDLE * own) & (mode[None] | (apart <= 0.65 * other))
    noisy = spreads**2 > 1e4 * rounding(sets.centres)
    wide = (own > LOOSER * other) & (noisy & ~small)[None]
    copy = jnp.where(mode[:, None], middle | wide, copy & ~mode[None]) & exist[None]
    # The whole sample takes the place of its copies, and a cluster that of its middle.
    priority = jnp.where(whole, -jnp.inf, looseness + jnp.where(mode, 1e4, 0))
    before = priority[None] < priority[:, None]
    before |= (priority[None] == priority[:, None]) & (index[None] < index[:, None])
    passes = jnp.where(copy & ~mode[:, None], looseness[:, None], jnp.inf)
    if rare_first:  # entry (i, j) says whether set j is set i with a few rare rows
        more, size = counts[None] / counts[:, None].clip(1), lengths[:, None]
        adds = (shared == counts[:, None]) & (more > 1) & (more <= 1 + _RARE_ROWS)
        adds &= (
            (lengths[None] <= _BUDGET * size)
            & (apart <= _PULL * size)
            & ~mode[:, None]
            & ~mode[None]
        )
        passes = jnp.where(adds, looseness[:, None] - more, passes)
    best = passes.min(axis=0)
    return jnp.where(exist & ~(copy & before).any(axis=1), jnp.minimum(looseness, best), jnp.inf)


def review(
    sketch: Array, present: Array, alpha: float, sigma: Scalar | None, *, rare_first: bool = False
) -> Listing:
    """With `rare_first`, a cluster with its rare rows ranks before the cluster alone."""
    sample, unit = _sample(sketch, present, alpha)
    seeds, seeded = _seeds(sample, alpha)
    sets, index = _propose(sample, seeds, alpha), np.arange(4 * len(seeds))
    whole = index == len(index) - len((_LATER, _MODE))
    own = jnp.where(sets.members(), sets.squares, 0)
    counts, *sums = totals(unit.dtype, sets.members(), jnp.sqrt(own), own)
    lengths, variances = (ratio(each, counts) for each in sums)
    spreads = jnp.sqrt(variances + 1e2 * rounding(sets.centres))

    # From one side any cluster seems to end, so a gap must show from its mean.
    settled = sets.at_gap & (sets.moved <= (spreads / 2) ** 2)
    exist = (jnp.repeat(seeded, 4) & (settled | (index % 4 == _MODE))) | whole
    exist &= sample.usable_rows >= 2
    overstated = jnp.zeros((), bool)
    if sigma is not None:
        narrow = exist & (
            spreads**2 <= (_MOST_SPREAD * sigma / unit) ** 2 + 2e2 * rounding(sets.centres)
        )
        overstated = ~narrow.any()
        exist &= narrow | overstated
    looseness = _rank(sets, exist, (counts, lengths, spreads), sample, alpha, rare_first)

    inner, noise, last, following = jnp.minimum(sets.marks, FARTHEST**1.2).T
    edge = jnp.minimum(jnp.sqrt(last * following), jnp.maximum(ROOM * last, _REACH * spreads))
    edge = jnp.where(sets.at_gap, edge, soft_edge(inner, noise, WIDEST_MODE))
    inside = sample.usable[None] & (sets.squares <= edge[:, None] ** 2)
    windows = Window(
        kind=jnp.where(sets.at_gap, int(Kind.CLUSTER), int(Kind.MODE)).astype(jnp.int32),
        centre=unit * sets.centres,
        edge=unit * edge,
        gap=jnp.where(sets.at_gap, rough_log(following / last), 0),
        noise=unit * noise,
        spread=unit * spreads,
        label=labels(sample, sets.centres, sets.squares, inside, unit),
        rows=jnp.full_like(edge, sample.present),
    )
    status = worst_of(
        (sample.usable_rows < 2, Status.NO_USABLE_ROWS), (overstated, Status.ALPHA_TOO_LARGE)
    )
    return Listing(windows, looseness, jnp.argsort(looseness), unit * last, status)


def may_split(window: Window, alpha: float) -> Array:
    """Whether a window could hold a mixture, whose mean shows nothing of the noise within it."""
    return window.is_a(Kind.MODE) | (window.label.mass > _MIXTURE * alpha)


def ends_a_stage(step: Array) -> Array:
    """Stages end at steps 8, 16, 32 and so on, so that their reviews cost a long run little."""
    return (step % PERIOD == 0) & ((step & (step - 1) == 0) | (step % _LONGEST_STAGE == 0))


def heir(listing: Listing, old: Window) -> tuple[Array, Array]:
    """The set that has a window's label, and its mismatch. Of several it takes the nearest."""
    costs = jax.vmap(mismatch, (None, 0))(old, listing.windows)
    # Every batch has a whole, so one that has outgrown the window must also be the best guess.
    junk = (
        listing.is_whole
        & (listing.windows.noise > old.edge)
        & (listing.looseness > listing.looseness.min())
    )
    costs = jnp.where(listing.valid & ~junk, costs, jnp.inf)
    away = jnp.abs(listing.windows.centre - old.centre[None]).max(axis=1)
    unlike = ratio(away, away + listing.windows.edge) + jnp.where(
        listing.windows.kind != old.kind, 1, 0
    )
    best = (costs + MATCH / 4 * unlike).argmin()
    return best, take(costs, best)
