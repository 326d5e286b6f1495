"""Training under the attacks of the Byzantine literature, which are not oblivious.

A batch has 64 honest rows, each the gradient of `--examples` digits, plus the attackers' rows.
The attackers see the honest rows. We use `jo.aggregate`, told the true honest fraction.
`--shares` of attackers and `--examples` are taken in pairs. Trials are vmapped `--at-once`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments, over_keys
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious.problems import digits
from jax_oblivious.problems.defences import DEFENCES, defend

HONEST = 64


def _mean(rows):
    return jnp.full(len(rows), 1 / len(rows)) @ rows


def _a_little_is_enough(honest, own):
    mean = _mean(honest)
    return mean - 1.5 * jnp.sqrt(_mean((honest - mean) ** 2))


# What the attackers send, given the honest rows and their own gradients.
ATTACKS = {
    "sign flip": lambda honest, own: -own,
    "inner product x0.5": lambda honest, own: -0.5 * _mean(honest),
    "inner product x10": lambda honest, own: -10 * _mean(honest),
    "a little is enough": _a_little_is_enough,
    "label flip": lambda honest, own: own,
}


def attacked_rows(task, key, params, attack, attackers, examples):
    """The honest rows and the attackers'. `attack` indexes `ATTACKS`, and may be traced."""

    def row(key, flipped):
        gradient = digits.gradient(
            task.data, key, params, examples, lambda y: jnp.where(flipped, 9 - y, y)
        )
        return ravel_pytree(gradient)[0]

    def replace(send, rows):
        return rows.at[HONEST:].set(send(rows[:HONEST], rows[HONEST:]))

    flips = attack == list(ATTACKS).index("label flip")
    flipped = (jnp.arange(HONEST + attackers) >= HONEST) & flips
    rows = jax.vmap(row)(jax.random.split(key, len(flipped)), flipped)
    return jax.lax.switch(attack, [functools.partial(replace, f) for f in ATTACKS.values()], rows)


def train(task, aggregator, attackers, examples, key, attack, variant, steps):
    """The accuracy, the trusted loss, and the aggregator's status if it has one."""
    start, own, key = jax.random.split(key, 3)
    flat, unravel = ravel_pytree(task.init(start))
    tx = optax.chain(aggregator(own, variant), digits.OPTIMIZER)

    def step(index, state):
        params = unravel(state[0])
        draw = jax.random.fold_in(key, index)
        rows = attacked_rows(task, draw, params, attack, attackers, examples)
        updates, opt_state = tx.update(rows, state[1])
        return state[0] + updates, opt_state

    flat, state = jax.lax.fori_loop(0, steps, step, (flat, tx.init(flat)))
    params = unravel(flat)
    return task.accuracy(params), task.trusted_loss(params), getattr(state[0], "status", None)


def every_slot(ours, keys, attack, slots, steps):
    """Accuracies and trusted losses, as `(slots, trials)`. Unused slots are not trained."""
    accuracies, losses = np.zeros((slots, len(keys))), np.full((slots, len(keys)), np.inf)
    for slot in range(slots):
        used = np.flatnonzero(ours(keys, attack, slot, 1)[2] != jo.Status.UNUSED)
        if len(used):
            accuracies[slot, used], losses[slot, used], _ = ours(keys[used], attack, slot, steps)
    return accuracies, np.where(np.isnan(losses), np.inf, losses)


def compare(task, share, examples, steps, keys, args):
    """One table row per attack."""
    attackers = round(HONEST * share / (1 - share))
    alpha = HONEST / (HONEST + attackers)

    def build(aggregator):
        run = functools.partial(train, task, aggregator, attackers, examples)
        return over_keys(run, args.at_once)

    ours = build(lambda key, candidate: jo.aggregate(key, alpha, candidate))
    usual = build(lambda _, index: optax.stateless(lambda rows, _: defend(index, rows, alpha)))
    for name in args.attacks:
        attack = list(ATTACKS).index(name)
        accuracies, losses = every_slot(ours, keys, attack, default_list_size(alpha), steps)
        row = {"attackers": share, "examples per row": examples, "attack": name}
        row["ours, slot 0"] = accuracies[0].mean()
        row["ours, best trusted"] = accuracies[losses.argmin(0), np.arange(len(keys))].mean()
        for index, defence in enumerate(DEFENCES):
            row[defence] = usual(keys, attack, index, steps)[0].mean()
        yield row


def main():
    args = arguments(
        __doc__,
        attacks=list(ATTACKS),
        shares=[0.2, 0.2, 0.6],
        examples=[1, 8, 1],
        trials=50,
        at_once=2,
    )
    steps = digits.STEPS
    if args.quick:
        args.attacks, args.shares, args.examples = ["sign flip"], [0.2], [1]
        steps, args.trials = 3, 2
    task, table = digits.make_task("clean"), Table(args, "attacks")
    keys = jax.random.split(jax.random.key(args.seed), args.trials)
    for share, examples in zip(args.shares, args.examples, strict=True):
        for row in compare(task, share, examples, steps, keys, args):
            table.add(row)


if __name__ == "__main__":
    main()
