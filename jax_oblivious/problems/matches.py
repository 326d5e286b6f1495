"""Aligning two photographs from feature matches, most of which are wrong.

The photograph is NASA's portrait of Eileen Collins, which ships with scikit-image. The second view
is a strongly warped copy, and the matches are those of scikit-image's ORB (Rublee et al., 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary.dataset import dataset_oracle
from jax_oblivious._boundary.extras import require
from jax_oblivious._training.minimize import Solution, minimize

ALPHA, STEPS, BATCH = 0.2, 200, 320
OPTIMIZER = optax.sgd(optax.cosine_decay_schedule(1.0, STEPS))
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

    def error(self, weights: np.ndarray) -> float:
        """How far an affine map puts the matched points from their true places, on average."""
        places = self.features(self.here) @ weights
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


def _loss(weights: Array, match: tuple[Array, Array]) -> Array:
    return jnp.sum((match[0] @ weights - match[1]) ** 2) / 2


def align(key: Array, matches: Matches) -> Solution:
    oracle = dataset_oracle(_loss, (matches.features(matches.here), matches.there))
    return minimize(key, oracle, jnp.zeros((3, 2)), ALPHA, OPTIMIZER, STEPS, BATCH)
