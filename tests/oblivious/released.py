"""The runs behind the files in `data`. Each release saved them after three steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo

# Those of release 0.1.0.
SHAPES = {"bias": (77,), "kernel": (3, 3, 7, 11), "long": (5003,), "matrix": (98, 48)}
PARAMS = {name: np.zeros(shape, "f") for name, shape in SHAPES.items()}
RUNS = {  # name: (alpha, slot, each row's offset)
    "third-cluster": (0.25, 2, np.repeat([0.0, 9.0, -20.0], [18, 26, 20])),
    "guarded": (0.7, 0, np.repeat([0.0, 30.0], [48, 16])),
}


def gradients(name, step):
    """Rows whose true gradient is `step / 10` in every entry."""
    rng, offsets = np.random.default_rng(step), RUNS[name][2] + step / 10
    return {
        leaf: np.float32(rng.normal(size=(64, *shape)).T + offsets).T
        for leaf, shape in SHAPES.items()
    }


# That of release 0.2.0.
COORDINATE_WISE_START = [{"w": np.zeros(3, "f")}, np.zeros((), "f")]


def shifted(key, x):
    return jax.tree.map(lambda leaf: leaf - 3, x)


@functools.cache
def coordinate_wise_descent():
    oracle = jo.problems.corrupt(shifted, 0.5, jo.problems.atoms(1e3), jo.problems.gaussian(0.3))
    options = {"alpha": 0.5, "batch_size": 96, "list_size": 3, "estimator": "paper"}
    return jo.descent(oracle, optimizer=optax.sgd(0.3), **options)


# The runs behind the files in `data/0.3.0`. A decoy cluster is heavier than the clean one.
START = {"layers": [np.zeros((10, 7), "f"), np.zeros(3, "f")], "scale": np.zeros((), "f")}
OPTIMIZER = optax.chain(optax.clip(10.0), optax.sgd(0.3, momentum=0.3))
ORACLE = jo.problems.corrupt(shifted, 0.3, jo.problems.atoms(50), jo.problems.gaussian(0.3))
ESTIMATORS = "joint", "paper"


def rows_at(step, params=START, rows=96):
    return jax.vmap(ORACLE, (0, None))(jax.random.split(jax.random.key(step), rows), params)


def descent(estimator):
    options = {"batch_size": 96, "list_size": 3, "estimator": estimator}
    return jo.descent(ORACLE, alpha=0.25, optimizer=OPTIMIZER, **options)


def anchor(estimator):
    rows = rows_at(99, rows=512)
    return jo.make_anchor(jax.random.key(0), rows, 0.25, list_size=3, estimator=estimator)


def chain(estimator, **options):
    """Slot 1 follows the clean cluster."""
    ours = jo.aggregate(jax.random.key(0), 0.25, 1, estimator=estimator, **options)
    return optax.chain(ours, OPTIMIZER)


# The runs behind the files in `data/0.4.0`: those above, and these.
MAJORITY_ORACLE = jo.problems.corrupt(
    shifted, 0.8, jo.problems.atoms(50), jo.problems.gaussian(0.3)
)


def majority_rows_at(step, params=START, rows=96):
    keys = jax.random.split(jax.random.key(step), rows)
    return jax.vmap(MAJORITY_ORACLE, (0, None))(keys, params)


def difference_of_medians(key, moved, reference, alpha, sigma):
    """An estimator of the user's own, whose state holds the anchor's rows."""
    shift = jax.tree.map(lambda a, b: jnp.median(a, 0) - jnp.median(b, 0), moved, reference)
    return jo.ShiftEstimate(shift, jnp.zeros(()), jnp.int32(jo.Status.OK))


def majority_descent(estimator):
    estimator = difference_of_medians if estimator == "function" else estimator
    options = {"batch_size": 96, "anchor_batch_size": 96, "list_size": 3, "estimator": estimator}
    return jo.descent(MAJORITY_ORACLE, alpha=0.7, optimizer=OPTIMIZER, **options)


def majority_anchor(estimator):
    rows = majority_rows_at(99, rows=512)
    return jo.make_anchor(jax.random.key(0), rows, 0.7, list_size=3, estimator=estimator)


def majority_chain(estimator, **options):
    ours = jo.aggregate(jax.random.key(0), 0.7, estimator=estimator, **options)
    return optax.chain(ours, OPTIMIZER)
