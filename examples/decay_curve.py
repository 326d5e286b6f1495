"""Fit a decay in its own units, when a detector reports junk two times out of three."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo

rng = np.random.default_rng(0)
seconds = np.linspace(0, 3e-6, 400)
counts = rng.poisson(12_000 * np.exp(-seconds / 4.5e-7) + 800)
counts = np.where(rng.random(400) < 2 / 3, rng.integers(0, 15_000, 400), counts)


def residual(p, reading):
    return p["height"] * jnp.exp(-reading["time"] / p["lifetime"]) + p["floor"] - reading["counts"]


guess = {"height": 10_000.0, "lifetime": 1e-6, "floor": 0.0}
found = jo.fit(jax.random.key(0), residual, guess, {"time": seconds, "counts": counts}, alpha=0.25)
jo.check(found)

best = found.best()
for name in guess:
    print(f"{name}: {best[name]:.4g} +- {found.standard_errors[name][0]:.1g}")
print(f"{found.inliers[0].sum()} readings fit, to within about {found.scale[0]:.0f} counts")
assert abs(best["lifetime"] - 4.5e-7) < 3 * found.standard_errors["lifetime"][0] < 2e-8
