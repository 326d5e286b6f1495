"""Align two images from ORB matches, most of which are wrong. It needs the `demo` extra.

There is no threshold to choose and no trusted data. The picture is saved as alignment.png.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from skimage import color, data, feature, transform

import jax_oblivious as jo

first = color.rgb2gray(data.astronaut())
warp = transform.AffineTransform(scale=(0.9, 0.7), rotation=0.5, shear=0.2, translation=(170, -30))
second = transform.warp(first, warp.inverse)

a, b = feature.ORB(n_keypoints=400), feature.ORB(n_keypoints=400)
a.detect_and_extract(first)
b.detect_and_extract(second)
pairs = feature.match_descriptors(a.descriptors, b.descriptors, cross_check=False)
here, there = a.keypoints[pairs[:, 0], ::-1], b.keypoints[pairs[:, 1], ::-1]


def project(h, point):
    landed = jnp.append(h, 1.0).reshape(3, 3) @ jnp.append(point, 1.0)
    return landed[:2] / landed[2]


def residual(h, match):
    return project(h, match["here"]) - match["there"]


def from_corners(points):
    """The matrix that takes the three axes and (1, 1, 1) to four points."""
    a, b, c, d = jnp.c_[points, jnp.ones(4)]
    sizes = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)]) @ d
    return jnp.stack([a, b, c], axis=1) * sizes / jnp.abs(sizes).max()


def four_points(matches):
    """The homography through four matches. `fit` works without it, but takes longer."""
    a, b, c = from_corners(matches["here"]).T
    inverse = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])  # up to a factor
    h = (from_corners(matches["there"]) @ inverse).ravel()
    return h[:8] / h[8]


identity, matches = jnp.eye(3).ravel()[:8], {"here": here, "there": there}
found = jo.fit(
    jax.random.key(0), residual, identity, matches, 0.2, solver=four_points, sample_size=4
)
jo.check(found)

places, inliers = jax.vmap(project, (None, 0))(found.best(), here), found.inliers[0]
error = np.linalg.norm(places - warp(here), axis=1).mean()
print(f"{error:.1f} pixels off, and {inliers.sum()} of {len(here)} matches fit")

figure = Figure((10, 4.8), layout="constrained")
left, right = figure.subplots(1, 2)
left.imshow(second, cmap="gray")
left.scatter(*places.T, s=8, c=np.where(inliers, "lime", "red"))
left.set(title="where the points land, green if their match fits")
jo.plots.residuals(found, ax=right)
figure.savefig("alignment.png")
assert error < 2
