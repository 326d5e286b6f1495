"""The joint shift estimator: sketch, match the samples, choose a window, one weighted pass."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import FEW_ROWS
from jax_oblivious._boundary.rows import Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster import windows
from jax_oblivious._cluster.choice import Choice, choose_window
from jax_oblivious._cluster.sample import Sample, as_sample, centre_on, find_unit, stack, thin
from jax_oblivious._cluster.survey import Survey, survey
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.numerics import rounding, squared_norm, take
from jax_oblivious._jax.selection import kth_smallest
from jax_oblivious._shift import matching
from jax_oblivious._shift.deconvolution import deconvolved_shift
from jax_oblivious._shift.result import ShiftEstimate, error_bar

_TAPER = 1.5  # a softer edge has a steadier sensitivity; a harder one fits narrower gaps
_RUNGS, _GROWTH = 20, 1.4  # the radii span a factor of 600, and more across empty space
_ROUNDS = 4  # of Newton's method, from the rough shift
_APART = 25.0  # radii of the tightest cluster beyond which two matches are different answers


def _tightest(reference: Sample, layout: Survey) -> tuple[Array, Array]:
    """The centre and squared radius of the smallest ball on a cluster that holds enough rows."""
    centres = layout.clusters.centres
    reach = kth_smallest(
        reference.distances(centres), layout.support * reference.present - 0.5, exact=False
    )
    reach = jnp.where(layout.clusters.masses > 0, reach + rounding(centres), jnp.inf)
    return centres[reach.argmin()], reach.min()


def _refine(
    samples: Sample, centre: Array, first: Array, shift: Array, sigma: Array | None
) -> tuple[Array, Choice]:
    """Improve a rough shift until the two samples' means agree in the best windows."""

    def improve(_: int, state: tuple[Array, Choice]) -> tuple[Array, Choice]:
        centres = jnp.stack([centre + state[0], centre])
        centred, resolution = jax.vmap(centre_on)(samples, centres), rounding(centres).max()
        radii = windows.ladder(centred.norms, first + resolution, _RUNGS, _GROWTH)
        choice = choose_window(centred, radii, _TAPER, sigma, resolution=resolution)
        return state[0] + choice.correction, choice

    zeros = jnp.zeros_like(samples.points[..., 0])
    nothing = Choice(first, first, weights=zeros, counts=zeros[:, 0], correction=shift, doubt=first)
    return loops.fori_loop(0, _ROUNDS, improve, (shift, nothing))


@compiled("alpha")
def joint_shift(
    key: Array, moved: Rows, reference: Rows, alpha: float, sigma: Array | None
) -> ShiftEstimate:
    seed = hashing.seed_of(key)
    sketches = [rows.sketch(seed) for rows in (moved, reference)]
    unit = find_unit(*sketches, alpha=alpha)
    sigma = None if sigma is None else sigma / unit
    samples = [as_sample(sketch, unit) for sketch in sketches]

    few = stack(*(thin(seed, sample, alpha) for sample in samples))
    layouts = jax.vmap(lambda c: survey(seed, c, alpha, sigma, matching.cluster_slots(alpha)))(few)
    clusters = take(layouts.clusters, 0), take(layouts.clusters, 1)
    matches = matching.match(*clusters)
    centre, first = _tightest(take(few, 1), take(layouts, 1))
    shift, fit = _refine(
        stack(*samples), centre, first, matches.shifts[matches.costs.argmin()], sigma
    )

    rivals = matching.close_rivals(matches, *clusters, *few.present)
    rival_distance = jnp.where(rivals, squared_norm(matches.shifts - shift[None]), 0).max()
    # A rival inside the window is no matter, unless the window only grew to span the two.
    noise = _APART**2 * first if sigma is None else jnp.maximum(first, (_APART / 4 * sigma) ** 2)
    same = jnp.minimum((2 * _TAPER) ** 2 * fit.squared_radius, noise)
    ambiguous = rival_distance > same + _APART**2 * rounding(shift)
    empty = jnp.minimum(*(sample.usable_rows for sample in samples)) < 2
    failed = empty | ~jnp.isfinite(fit.risk)
    weights = jnp.where(failed, 0, fit.weights)
    error = error_bar(jnp.sqrt(fit.risk), jnp.sqrt(fit.doubt))
    error += jnp.where(ambiguous, jnp.sqrt(rival_distance), 0)
    found = optax.tree.sub(
        moved.weighted_sum(weights[0, : moved.size]),
        reference.weighted_sum(weights[1, : reference.size]),
    )
    if moved.width == 1:
        both, centres = stack(*samples), jnp.stack([centre + shift, centre])
        offsets = jnp.where(both.usable, both.points[..., 0] - centres, jnp.inf)
        rest, near = deconvolved_shift(offsets, alpha * both.present.min() / 4)
        # The windows' error bar stays, so a result far outside it is not believed.
        better = near & ~failed & (jnp.abs(rest) < 2 * error)
        found = optax.tree.where(better, moved.unflatten((shift + rest) * unit), found)
    return ShiftEstimate(
        found,
        jnp.where(failed, jnp.inf, error * unit),
        worst_of(
            (empty, Status.NO_USABLE_ROWS),
            (failed, Status.NO_MATCH),
            (fit.counts.min() < FEW_ROWS, Status.FEW_ROWS),
            (ambiguous, Status.AMBIGUOUS),
            (layouts.overstated.any(), Status.ALPHA_TOO_LARGE),
        ),
    )
