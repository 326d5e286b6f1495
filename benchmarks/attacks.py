"""Training under the attacks of the Byzantine literature, which are not oblivious.

A batch has 64 honest rows, each the gradient of `--examples` digits, plus the attackers' rows.
The attackers see the honest rows. We use `jo.aggregate`, told the true honest fraction.
`--shares` of attackers and `--examples` are taken in pairs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jax_oblivious as jo
from benchmarks.common import Table, arguments
from jax_oblivious._demo import digits
from jax_oblivious._demo.defences import DEFENCES, defend

HONEST = 64
ATTACKS = (
    "sign flip",
    "inner product x0.5",
    "inner product x10",
    "a little is enough",
    "label flip",
)


def attacked_rows(task, key, params, attack, attackers, examples):
    """The honest rows and the attackers'. `attack` indexes `ATTACKS`, and may be traced."""

    def row(key, flipped):
        gradient = digits.gradient(
            task.data, key, params, examples, lambda y: jnp.where(flipped, 9 - y, y)
        )
        return ravel_pytree(gradient)[0]

    flipped = (jnp.arange(HONEST + attackers) >= HONEST) & (attack == ATTACKS.index("label flip"))
    honest, own = jnp.split(jax.vmap(row)(jax.random.split(key, len(flipped)), flipped), [HONEST])
    mean, deviation = honest.mean(0), honest.std(0)
    sent = (-own, -0.5 * mean, -10 * mean, mean - 1.5 * deviation, own)
    return jnp.concatenate(
        [honest, jax.lax.select_n(attack, *(jnp.broadcast_to(x, own.shape) for x in sent))]
    )


def trainer(task, aggregator, attackers, examples, steps):
    """A compiled function from a key, an attack and a variant to accuracy and trusted loss."""

    @jax.jit
    def run(key, attack, variant):
        start, own, key = jax.random.split(key, 3)
        flat, unravel = ravel_pytree(task.init(start))
        tx = optax.chain(aggregator(own, variant), digits.OPTIMIZER)

        def step(state, key):
            rows = attacked_rows(task, key, unravel(state[0]), attack, attackers, examples)
            updates, opt_state = tx.update(rows, state[1])
            return (state[0] + updates, opt_state), None

        params = unravel(
            jax.lax.scan(step, (flat, tx.init(flat)), jax.random.split(key, steps))[0][0]
        )
        return task.accuracy(params), task.trusted_loss(params)

    return run


def compare(task, share, examples, steps, keys, attacks):
    """One table row per attack."""
    attackers = round(HONEST * share / (1 - share))
    alpha = HONEST / (HONEST + attackers)
    build = functools.partial(trainer, task, attackers=attackers, examples=examples, steps=steps)
    ours = build(lambda key, candidate: jo.aggregate(key, alpha, candidate))
    usual = build(lambda _, index: optax.stateless(lambda rows, _: defend(index, rows, alpha)))
    for attack, name in enumerate(attacks):
        found = np.array([[ours(k, attack, slot) for slot in range(int(4 / alpha))] for k in keys])
        best = np.nan_to_num(found[..., 1], nan=np.inf).argmin(1)
        row = {"attackers": share, "examples per row": examples, "attack": name}
        row["ours, slot 0"] = found[:, 0, 0].mean()
        row["ours, best trusted"] = found[np.arange(len(keys)), best, 0].mean()
        for index, defence in enumerate(DEFENCES):
            row[defence] = np.mean([usual(k, attack, index)[0] for k in keys])
        yield row


def main():
    args = arguments(__doc__, shares=[0.2, 0.2, 0.6], examples=[1, 8, 1], seeds=3)
    steps, attacks = digits.STEPS, ATTACKS
    if args.quick:
        steps, attacks, args.shares, args.examples, args.seeds = 3, ATTACKS[:1], [0.2], [1], 1
    task, table = digits.make_task("clean"), Table(args, "attacks")
    keys = jax.random.split(jax.random.key(args.seed), args.seeds)
    for share, examples in zip(args.shares, args.examples, strict=True):
        for row in compare(task, share, examples, steps, keys, attacks):
            table.add(row)


if __name__ == "__main__":
    main()
