"""The shift in one dimension, where corruption lies within a few sigmas of the clean rows.

There every window cuts into the observation noise. Instead, both histograms are fitted as one
common law convolved with a narrow kernel each, by blind Richardson-Lucy deconvolution, and the
shift is the difference of the kernels' means. All the nearby clusters then inform it.

The constants were chosen on seed 0 of `benchmarks.estimators.shift`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized
from jax_oblivious._jax.selection import sort

# Lengths are in units of the noise's scale.
_GRID = 0.2 * np.fft.fftfreq(256, 1 / 256)
_SEEN, _KERNEL_REACH, _FIRST_WIDTH = 20.0, 7.0, 0.5
_ITERATIONS = 20  # stopping early keeps the kernels from fitting the clusters' sampling error
_COMMON_STEPS = 3  # in each, since the common law has more to learn than the kernels
_FIRST_TOP = 0.55  # the first kernel is a Laplace law, with its top rounded over this width
_PEAK_GROWTH = 1.5  # a normal peak holds 1.4 times more within two sigmas than within one
_PEAK, _NEAR = 3.0, 0.15  # corruption is near if this many rows lie beyond the peak, for each in it


def _noise_scale(offsets: Array, least: Array) -> Array:
    """The smallest distance, beyond `least` rows, at which doubling it gains few more."""
    outward = sort(jnp.abs(offsets))
    inside = jnp.arange(1, len(outward) + 1, dtype=offsets.dtype)
    doubled = jnp.searchsorted(outward, 2 * outward, side="right").astype(offsets.dtype)
    return outward[((doubled < _PEAK_GROWTH * inside) & (inside >= least)).argmax()]


def _convolve(a: Array, b: Array, correlate: bool = False) -> Array:
    spectrum = jnp.fft.rfft(b)
    return jnp.fft.irfft(jnp.fft.rfft(a) * (spectrum.conj() if correlate else spectrum)).clip(0)


def deconvolved_shift(offsets: Array, least: Array) -> tuple[Array, Array]:
    """What is left of the shift, and whether corruption lies near enough to call for this.

    `offsets` are `(2, rows)` from the two samples' aligned centres, and infinite if not usable.
    The peak there holds at least `least` of each.
    """
    dtype, scale = offsets.dtype, jax.vmap(_noise_scale, (0, None))(offsets, least).max()
    grid, points = jnp.asarray(_GRID, dtype)[None], offsets / scale
    seen, inside = jnp.abs(grid) < _SEEN, jnp.abs(points) < _SEEN
    bins = jnp.rint(jnp.where(inside, points, 0) / grid[0, 1]).astype(jnp.int32)
    counts = (
        jnp.zeros((2, len(_GRID)), dtype).at[np.arange(2)[:, None], bins].add(inside.astype(dtype))
    )
    observed = normalized(counts)

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        common, kernels = state

        def misfit() -> Array:
            return jnp.where(seen, observed / _convolve(common, kernels).clip(1e-7), 1)

        for _ in range(_COMMON_STEPS):
            common *= _convolve(misfit(), kernels, correlate=True).mean(0, keepdims=True)
        return common, normalized(kernels * _convolve(misfit(), common, correlate=True))

    first = jnp.where(
        jnp.abs(grid) < _KERNEL_REACH, jnp.exp(-jnp.hypot(grid, _FIRST_TOP) / _FIRST_WIDTH), 0
    )
    start = observed.mean(0, keepdims=True) + 1e-6, jnp.tile(normalized(first), (2, 1))
    means = matmul(loops.fori_loop(0, _ITERATIONS, iterate, start)[1], grid[0])
    peak = jnp.where(jnp.abs(grid) < _PEAK, counts, 0).sum(1).max()
    # Corruption lies on the same side in both samples, whereas the noise's own tail need not.
    beside = sum(jnp.where(side * grid > _PEAK, counts, 0).sum(1).min() for side in (-1, 1))
    return (means[0] - means[1]) * scale, beside > _NEAR * peak
