"""Aligning two photographs from feature matches, most of which are wrong.

The photograph is NASA's portrait of Eileen Collins, which ships with scikit-image. The second view
is a strongly warped copy, and the matches are those of scikit-image's ORB (Rublee et al., 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.extras import require
from jax_oblivious._fitting.fit import Fit, fit
from jax_oblivious._jax.numerics import matmul

ALPHA = 0.2
RIGHT = 3.0  # pixels within which a match counts as right


class Matches(NamedTuple):
    first: np.ndarray  # the two images
    second: np.ndarray
    here: np.ndarray  # (matches, 2): x and y in the first
    there: np.ndarray  # and in the second
    truth: np.ndarray  # (3, 2): where the warp takes x, y and 1

    def features(self, points: np.ndarray) -> np.ndarray:
        """Centred and scaled, so that SGD converges quickly, and with a constant."""
        return np.c_[(points - self.here.mean(0)) / self.here.std(0), np.ones(len(points))]

    def true_places(self) -> np.ndarray:
        return np.c_[self.here, np.ones(len(self.here))] @ self.truth

    def right(self) -> np.ndarray:
        return np.linalg.norm(self.true_places() - self.there, axis=1) < RIGHT

    def least_squares(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.linalg.lstsq(self.features(self.here)[among], self.there[among])[0]

    def places(self, model: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where a homography's 8 numbers take the points, or the weights of their `features`."""
        if np.ndim(model) == 1:
            return np.asarray(jax.vmap(project, (None, 0))(jnp.asarray(model), jnp.asarray(points)))
        return self.features(points) @ model

    def error(self, model: np.ndarray) -> float:
        """How far it puts the matched points from their true places, on average."""
        places = self.places(model, self.here)
        return float(np.linalg.norm(places - self.true_places(), axis=1).mean())


def orb_matches() -> Matches:
    skimage = require("skimage", "demo")
    first = skimage.color.rgb2gray(skimage.data.astronaut())
    warp = skimage.transform.AffineTransform(
        scale=(0.9, 0.7), rotation=0.5, shear=0.2, translation=(170, -30)
    )
    second, found = skimage.transform.warp(first, warp.inverse), []
    for image in (first, second):
        found.append(skimage.feature.ORB(n_keypoints=400))
        found[-1].detect_and_extract(image)
    pairs = skimage.feature.match_descriptors(*(x.descriptors for x in found), cross_check=False)
    here, there = (x.keypoints[index, ::-1] for x, index in zip(found, pairs.T, strict=True))
    return Matches(first, second, here, there, warp.params[:2].T)


def project(homography: Array, point: Array) -> Array:
    """Where a homography, whose ninth entry is 1, takes a point. Both are in pixels."""
    landed = matmul(jnp.append(homography, 1.0).reshape(3, 3), jnp.append(point, 1.0))
    return landed[:2] / landed[2]


def _residual(homography: Array, match: tuple[Array, Array]) -> Array:
    return project(homography, match[0]) - match[1]


def align(key: Array, matches: Matches) -> Fit:
    return fit(key, _residual, jnp.eye(3).ravel()[:8], (matches.here, matches.there), ALPHA)
