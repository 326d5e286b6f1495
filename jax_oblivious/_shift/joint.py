"""The joint shift estimator: sketch, match the clouds, choose a window, one weighted pass."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._checks import FEW_ROWS
from jax_oblivious._kernels import hashing, manual, windows
from jax_oblivious._kernels.choice import Choice, choose_window
from jax_oblivious._kernels.cloud import Cloud, as_cloud, centre_on, find_unit, stack, thin
from jax_oblivious._kernels.clumps import Survey, survey
from jax_oblivious._kernels.numerics import rounding, squared_norm, take
from jax_oblivious._kernels.selection import kth_smallest
from jax_oblivious._rows import Rows
from jax_oblivious._sharding import compiled
from jax_oblivious._shift import matching
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious._status import Status, worst_of

_TAPER = 1.5  # a softer edge has a steadier flux; a harder one fits narrower gaps
_RUNGS, _GROWTH = 20, 1.4  # the radii span a factor of 600, and more across empty space
_ROUNDS = 4
_APART = 25.0  # radii of the tightest cluster beyond which two matches are different answers


def _tightest(reference: Cloud, layout: Survey) -> tuple[Array, Array]:
    """The centre and squared radius of the smallest ball on a clump that holds enough rows."""
    centres = layout.clumps.centres
    reach = kth_smallest(
        reference.distances(centres), layout.support * reference.present - 0.5, exact=False
    )
    reach = jnp.where(layout.clumps.masses > 0, reach + rounding(centres), jnp.inf)
    return centres[reach.argmin()], reach.min()


def _refine(
    clouds: Cloud, centre: Array, first: Array, shift: Array, sigma: Array | None
) -> tuple[Array, Choice]:
    """Improve a rough shift until the two samples' means agree in the best windows."""

    def improve(_: int, state: tuple[Array, Choice]) -> tuple[Array, Choice]:
        centres = jnp.stack([centre + state[0], centre])
        centred, resolution = jax.vmap(centre_on)(clouds, centres), rounding(centres).max()
        radii = windows.ladder(centred.norms, first + resolution, _RUNGS, _GROWTH)
        choice = choose_window(centred, radii, _TAPER, sigma, resolution=resolution)
        return state[0] + choice.correction, choice

    zeros = jnp.zeros_like(clouds.points[..., 0])
    nothing = Choice(first, first, weights=zeros, counts=zeros[:, 0], correction=shift)
    return manual.fori_loop(0, _ROUNDS, improve, (shift, nothing))


@compiled("alpha")
def joint_shift(
    key: Array, moved: Rows, reference: Rows, alpha: float, sigma: Array | None
) -> ShiftEstimate:
    seed = hashing.seed_of(key)
    sketches = [rows.sketch(seed) for rows in (moved, reference)]
    unit = find_unit(*sketches, alpha=alpha)
    sigma = None if sigma is None else sigma / unit
    clouds = [as_cloud(sketch, unit) for sketch in sketches]

    few = stack(*(thin(seed, cloud, alpha) for cloud in clouds))
    layouts = jax.vmap(lambda c: survey(seed, c, alpha, sigma, matching.clump_slots(alpha)))(few)
    clumps = take(layouts.clumps, 0), take(layouts.clumps, 1)
    matches = matching.match(*clumps)
    centre, first = _tightest(take(few, 1), take(layouts, 1))
    shift, fit = _refine(
        stack(*clouds), centre, first, matches.shifts[matches.costs.argmin()], sigma
    )

    rivals = matching.close_rivals(matches, *clumps, *few.present)
    doubt = jnp.where(rivals, squared_norm(matches.shifts - shift[None]), 0).max()
    # A rival inside the window is no matter, unless the window only grew to span the two.
    noise = _APART**2 * first if sigma is None else jnp.maximum(first, (_APART / 4 * sigma) ** 2)
    same = jnp.minimum((2 * _TAPER) ** 2 * fit.squared_radius, noise)
    ambiguous = doubt > same + _APART**2 * rounding(shift)
    empty = jnp.minimum(*(cloud.usable_rows for cloud in clouds)) < 2
    failed = empty | ~jnp.isfinite(fit.risk)
    weights = jnp.where(failed, 0, fit.weights)
    error = ERROR_BAR * jnp.sqrt(fit.risk) + jnp.where(ambiguous, jnp.sqrt(doubt), 0)
    return ShiftEstimate(
        optax.tree.sub(
            moved.weighted_sum(weights[0, : moved.size]),
            reference.weighted_sum(weights[1, : reference.size]),
        ),
        jnp.where(failed, jnp.inf, error * unit),
        worst_of(
            (empty, Status.NO_USABLE_ROWS),
            (failed, Status.NO_MATCH),
            (fit.counts.min() < FEW_ROWS, Status.FEW_ROWS),
            (ambiguous, Status.AMBIGUOUS),
            (layouts.overstated.any(), Status.ALPHA_TOO_LARGE),
        ),
    )
