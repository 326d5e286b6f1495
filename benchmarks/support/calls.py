"""Every public function that computes on a device, as `call(key, rows)`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo


def aggregate_once(key, rows, alpha=0.25, estimator="joint"):
    tx = jo.aggregate(key, alpha, estimator=estimator)
    return tx.update(rows, tx.init(jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows)))


def _sources(key, rows):
    tx, ids = jo.aggregate_sources(key, 0.25, 2 * len(rows)), np.arange(len(rows), dtype=np.int32)
    state = tx.init(jnp.zeros(rows.shape[1:], rows.dtype))
    return tx.update(rows, state, trusted=rows[0], source_ids=ids, row_weights=ids)


def _baselines(key, rows):
    rules, start = jo.baselines, jnp.zeros(rows.shape[1:], rows.dtype)
    every = [
        *(rules.mean(), rules.clipped_mean(0.5), rules.median(), rules.geometric_median()),
        optax.chain(rules.nearest_neighbour_mixing(0.5), rules.trimmed_mean(0.2)),
        *(rules.multi_krum(0.5), rules.centred_clipping(1.0), rules.fltrust()),
        *(rules.zeno(jnp.sum, 0.5, 0.1, 0.1), rules.bant(jnp.sum, len(rows), 0.1)),
        rules.bygars(len(rows), 0.1),
    ]
    return [tx.update(rows, tx.init(start), start, trusted=rows[0])[0] for tx in every]


def _oracle(rows):
    return lambda key, x: x + jax.random.choice(key, rows)


def _minimize(key, rows, **options):
    options = {"alpha": 0.25, "optimizer": optax.sgd(0.1), "steps": 2, "batch_size": 64, **options}
    return jo.minimize(key, _oracle(rows), jnp.zeros_like(rows[0]), **options)


def _noisy_grad_desc(key, rows):
    start = jnp.zeros_like(rows[0])
    return jo.paper.noisy_grad_desc(key, _oracle(rows), start, 0.5, smoothness=1, steps=2, rows=64)


def _inexact_oracle(key, rows):
    return jo.paper.inexact_oracle(key, _oracle(rows), rows[0], rows[1], rows[:3], 0.5, rows=64)


def _paper_steps(key, rows):
    bound = jo.paper.p_hat(jo.paper.interval_masses(rows, 1.0, 20))
    turns = jo.paper.haar_rotation(key, rows.shape[1]), jo.paper.fast_rotation(key, rows.shape[1])
    turned = [turn.invert(turn.apply(rows)) for turn in turns]
    return jo.paper.choose_k(bound, [3, 9], 0.5), jo.paper.conditional_mean(rows, 2.0), turned


def _constructions(key, rows):
    laws = jo.problems.exponential(), jo.problems.pareto_ray(), jo.problems.log_uniform_ray(1, 9)
    laws += jo.problems.atoms(1.0), jo.problems.broken_floats(), jo.problems.cauchy()
    return (
        jo.paper.hard_instance(key, [1, -1], 5),
        jo.paper.median_tightness(key, 0.1, 5),
        [jo.problems.oblivious(0.5, law, jo.problems.gaussian())(key, 3) for law in laws],
    )


CALLS = {
    "joint": lambda key, rows: jo.estimate_shift(key, rows, rows[:50], 0.25, 1.0),
    "paper": lambda key, rows: jo.estimate_shift(key, rows, rows, 0.25, estimator="paper"),
    "shift_high_d": lambda key, rows: jo.paper.shift_high_d(key, rows, rows, 0.9, 1.0, delta=0.05),
    "shift_1d": lambda key, rows: jo.paper.shift_1d(rows[:, 0], rows[:, 1], 0.5),
    "pairwise_median": lambda key, rows: jo.pairwise_median(rows, rows[:9]),
    "list_decode_mean": lambda key, rows: jo.list_decode_mean(key, rows, 0.25, 1.0),
    "robust_mean": lambda key, rows: jo.robust_mean(key, rows, 0.8),
    "aggregate": functools.partial(aggregate_once, alpha=0.8),
    "aggregate paper": functools.partial(aggregate_once, estimator="paper"),
    "aggregate_sources": _sources,
    "baselines": _baselines,
    "fit": lambda key, rows: jo.fit(
        key, lambda w, x: x[:2] @ w - x[2], rows[0, :2], rows[:, :3], 0.25
    ),
    "make_anchor": lambda key, rows: jo.make_anchor(key, rows, 0.25),
    "minimize": functools.partial(
        _minimize, microbatch_size=24, parallel_paths=4, trusted_loss=jnp.sum
    ),
    "minimize paper": functools.partial(_minimize, estimator="paper"),
    "noisy_grad_desc": _noisy_grad_desc,
    "inexact_oracle": _inexact_oracle,
    "paper steps": _paper_steps,
    "constructions": _constructions,
}
