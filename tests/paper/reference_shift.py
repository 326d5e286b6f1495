"""Shift1D as the paper states it, with the errata's corrections, in plain NumPy and float64.

It shares no code with the library. Where the paper is silent it makes the same two choices: the
rows are shuffled by a fixed permutation, and windows are centred on the densest interval.
"""

import math

import numpy as np


def mass(x, low, high):
    return np.mean((np.abs(x) >= low) & (np.abs(x) < high))


def p_hat(samples, width, most):
    """P-hat(i) for i from 0 to `most`, summed over the samples."""
    bands = [sum(mass(x, (j - 4) * width, (j + 5) * width) for x in samples) for j in range(most)]
    return [
        sum(mass(x, (i - 5) * width, (i + 5) * width) for x in samples)
        + sum(bands[j] / (i - j) ** 2 for j in range(1, i))
        for i in range(most + 1)
    ]


def densest(x, count):
    x = np.sort(x)
    first = np.argmin(x[count - 1 :] - x[: len(x) - count + 1])
    return (x[first] + x[first + count - 1]) / 2


def shift_1d(moved, reference, alpha, sigma, eta, rounds, ks):
    """The shift, and each refinement's k."""
    xs, ys = (
        np.float64(v)[np.random.default_rng(0).permutation(len(v))].reshape(rounds, -1)
        for v in (moved, reference)
    )
    shift, scale, chosen = np.median(xs[0][:, None] - ys[0]), 2 / math.sqrt(alpha), []
    centre = densest(ys[0], math.ceil(alpha * ys.shape[1] / 2))
    for x, y in zip(xs[1:], ys[1:], strict=True):
        pair = x - shift - centre, y - centre
        bound = p_hat(pair, scale * sigma, max(ks))
        ratios = {k: k * bound[k] / sum(bound[: k + 1]) for k in ks}
        chosen.append(next((k for k in ks if ratios[k] < eta), min(ratios, key=ratios.get)))
        inside = [v[np.abs(v) <= scale * sigma * chosen[-1]] for v in pair]
        shift += inside[0].mean() - inside[1].mean()
        scale = max(eta * scale, 1)
    return shift, chosen
