"""Linear fits in which most targets are wrong. NumPy only.

A wrong target adds a vector to a least-squares gradient that does not depend on the parameters,
so the noise is oblivious. Features are whitened, so that plain SGD is a fair optimiser.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ALPHA = 0.2
SCENES = "unionhouse", "unihouse", "oldclassicswing", "book", "breadcube", "cubetoy"
DIRECT = 5  # metres within which a range counts as right
_EARTH_TURNING = 7.2921151467e-5 / 299792458  # its rate, over the speed of light
WHERE = """\
The real data sets are read from --data FOLDER:
  FOLDER/adelaide/SCENE.txt: AdelaideRMF, collected and labelled by Wong, Chin, Yu and Suter
    (ICCV 2011), as in build/data of github.com/danini/progressive-x.
  FOLDER/smartloc/Berlin_Potsdamer_Platz_{GT,Input}.txt: smartLoc, by Reisdorf, Pfeifer, Breßler,
    Bauer, Weissig and Lange (TU Chemnitz, CC BY-SA 4.0), as in datasets/smartLoc of
    github.com/TUC-ProAut/libRSF."""


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # (examples, outputs)
    error: Callable  # of the weights; it knows the truth
    clairvoyant: float
    slack: float  # an error that nobody would notice

    def solved_by(self, error):
        return error <= 1.5 * self.clairvoyant + self.slack


def whitening(x):
    return np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x))).T


def least_squares(x, y):
    return np.linalg.lstsq(x, y)[0]


def matches(folder, scene):
    """An affine map between two photographs.

    The error is the median in pixels, on the object that the map fits best.
    """
    table = np.loadtxt(folder / "adelaide" / f"{scene}.txt")
    x, y, labels = table[:, :3] @ whitening(table[:, :3]), table[:, 3:5], table[:, 6]
    objects = [labels == k for k in np.unique(labels) if k and (labels == k).mean() >= ALPHA]

    def on(weights, rows):
        return float(np.median(np.linalg.norm(x[rows] @ weights - y[rows], axis=1)))

    best = max(on(least_squares(x[rows], y[rows]), rows) for rows in objects)
    return Problem(x, y, lambda weights: min(on(weights, rows) for rows in objects), best, 0.5)


def _berlin(folder, name):
    text = (folder / "smartloc" / f"Berlin_Potsdamer_Platz_{name}.txt").read_text()
    return [line.split() for line in text.splitlines()]


@functools.cache
def pseudoranges(folder):
    """Each range's design row (east, north, clock) and true error in metres, on a drive in Berlin.

    The receiver's clock is the median error of a constellation's three strongest signals. That one
    row is left out.
    """
    places = {round(float(f[1]), 2): np.array(f[2:5], float) for f in _berlin(folder, "GT")}
    epochs, design, errors = defaultdict(list), [], []
    for fields in _berlin(folder, "Input"):
        if fields[0] == "pseudorange3":
            epochs[round(float(fields[1]), 2), fields[8]].append(fields[2:11])
    for (time, _), rows in epochs.items():
        rows, here = np.array(rows, float), places[time]
        if len(rows) < 3:
            continue
        satellites = rows[:, 2:5]
        distance = np.linalg.norm(satellites - here, axis=1)
        error = rows[:, 0] - distance - _EARTH_TURNING * np.cross(satellites, here)[:, 2]
        strongest = np.argsort(-rows[:, 8])[:3]
        clock = strongest[np.argsort(error[strongest])[1]]
        east = np.cross([0, 0, 1], here) / np.hypot(*here[:2])
        north = np.cross(here / np.linalg.norm(here), east)
        sight = (here - satellites) / distance[:, None]
        design.append(np.delete(np.c_[sight @ east, sight @ north, np.ones(len(rows))], clock, 0))
        errors.append(np.delete(error - error[clock], clock))
    return np.concatenate(design), np.concatenate(errors)


def position(folder, part, parts=6, offset=(80.0, -60.0, 40.0)):
    """The offset of one stretch of the drive whose shape is known, as from odometry.

    The error is horizontal, in metres.
    """
    x, errors = (np.array_split(column, parts)[part] for column in pseudoranges(folder))
    turn, y, direct = whitening(x), (x @ offset + errors)[:, None], abs(errors) < DIRECT

    def error(weights):
        return float(np.linalg.norm((turn @ weights)[:2, 0] - offset[:2]))

    return Problem(x @ turn, y, error, error(least_squares(x[direct] @ turn, y[direct])), 2.0)


def simulated_errors(count, seed=0):
    """Ranging errors that need no file: 30% are direct, and the rest are delayed by reflections."""
    rng = np.random.default_rng([seed, count])
    return 2 * rng.normal(size=count) + (rng.random(count) > 0.3) * rng.gamma(1.5, 25, count)


def many_unknowns(errors, size, seed=0):
    """Ranging errors on a random design. With a third right, no large RANSAC sample is clean."""
    rng = np.random.default_rng(seed)
    errors = rng.permutation(errors)
    x, truth = rng.normal(size=(len(errors), size)), 30 * rng.normal(size=(size, 1))
    x[:, 0] = 1
    y, direct = x @ truth + errors[:, None], abs(errors) < DIRECT

    def error(weights):
        return float(np.linalg.norm(weights - truth))

    return Problem(x, y, error, error(least_squares(x[direct], y[direct])), 2.0)


def real_families(folder):
    """The problems of each family, by name. A peer is tuned once for a family."""
    families = {}
    if folder and (folder / "adelaide").is_dir():
        families["scenes"] = {scene: matches(folder, scene) for scene in SCENES}
    if folder and (folder / "smartloc").is_dir():
        errors = pseudoranges(folder)[1]
        families["Berlin"] = {f"berlin-{part}": position(folder, part) for part in range(6)}
        families["unknowns"] = {f"{n}-unknowns": many_unknowns(errors, n) for n in (20, 100)}
    return families
