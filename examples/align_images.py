"""Align two images from ORB matches, most of which are wrong. It needs the `demo` extra.

There is no threshold to choose and no trusted data. The picture is saved as alignment.png.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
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
# Centred and scaled features let plain SGD converge quickly.
x = np.c_[(here - here.mean(0)) / here.std(0), np.ones(len(here))]


def loss(w, match):
    return jnp.sum((match["x"] @ w - match["y"]) ** 2) / 2


oracle = jo.dataset_oracle(loss, {"x": x, "y": there})
optimizer = optax.sgd(optax.cosine_decay_schedule(1.0, 200))
solution = jo.minimize(jax.random.key(0), oracle, jnp.zeros((3, 2)), 0.2, optimizer, 200, 320)
maps = {"least squares": np.linalg.lstsq(x, there)[0], "ours": np.asarray(solution.best())}

figure = Figure((9, 4.8), layout="constrained")
for ax, (name, w) in zip(figure.subplots(1, 2), maps.items(), strict=True):
    error = np.linalg.norm(x @ w - warp(here), axis=1).mean()
    fitted = np.linalg.norm(x @ w - there, axis=1) < 5
    print(f"{name}: {error:.1f} pixels off, and {fitted.sum()} of {len(x)} matches fit")
    ax.imshow(second, cmap="gray")
    ax.scatter(*(x @ w).T, s=8, c=np.where(fitted, "lime", "red"))
    ax.set(title=f"{name}: where the points land, green if their match fits")
figure.savefig("alignment.png")
assert error < 2
