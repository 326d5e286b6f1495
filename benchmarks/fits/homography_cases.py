"""Matches between two images in pixels, of which those on a plane follow a homography."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

PLANAR_SCENES = "unionhouse", "unihouse", "oldclassicswing"
IMAGE = np.array([1280, 720])


class Scene(NamedTuple):
    matches: np.ndarray  # x and y in the first image, and in the second
    labels: np.ndarray  # each match's plane; 0 for a wrong one

    def error(self, h):
        """The mean distance in pixels on the plane that `h` fits best, among those with a fifth."""
        lengths = np.linalg.norm(project(h, self.matches[:, :2]) - self.matches[:, 2:], axis=1)
        planes = [self.labels == k for k in np.unique(self.labels) if k]
        return min(lengths[plane].mean() for plane in planes if plane.mean() >= 0.2)


def project(h, points):
    landed = np.c_[points, np.ones(len(points))] @ np.r_[h, 1.0].reshape(3, 3).T
    return landed[:, :2] / landed[:, 2:]


def residual(h, match):
    landed = jnp.append(h, 1.0).reshape(3, 3) @ jnp.append(match[:2], 1.0)
    return landed[:2] / landed[2] - match[2:]


def four_points(matches):
    """By Cramer's rule, through the maps from a common frame to each image's four points."""

    def adjugate(a, b, c):
        return jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])

    first, second = (jnp.c_[points, jnp.ones(4)] for points in jnp.split(matches, 2, axis=1))
    back = adjugate(*first[:3])
    h = ((second[:3].T * (adjugate(*second[:3]) @ second[3]) / (back @ first[3])) @ back).ravel()
    return h[:8] / h[8]


def adelaide(folder, name):
    table = np.loadtxt(folder / "adelaide" / f"{name}.txt")
    return Scene(table[:, [0, 1, 3, 4]], table[:, 6].astype(int))


def synthetic(seed, size, shares):
    """A plane for each share, under any rotation and strong perspective, with a pixel of noise."""
    rng = np.random.default_rng(seed)
    here, there = rng.uniform(0, 1, (2, size, 2)) * IMAGE
    counts = np.round(size * np.array(shares)).astype(int)
    labels = rng.permutation(np.repeat(np.arange(len(counts) + 1), [size - counts.sum(), *counts]))
    for plane in range(1, len(counts) + 1):
        turn, tilt = np.exp(1j * rng.uniform(-np.pi, np.pi)), rng.uniform(-2e-4, 6e-4, 2)
        h = np.r_[turn.real, -turn.imag, 0, turn.imag, turn.real, 0, tilt]
        seen = project(h, here)
        seen += IMAGE / 2 - seen.mean(0) + rng.normal(size=seen.shape)
        there = np.where(labels[:, None] == plane, seen, there)
    return Scene(np.c_[here, there], labels)
