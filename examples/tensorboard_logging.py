"""Log an aggregator's decisions to TensorBoard. It needs `pip install tensorboardX`.

One of eight workers starts to send minus its gradient. To see it, run `tensorboard --logdir runs`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tensorboardX import SummaryWriter

import jax_oblivious as jo

WORKERS, FAULTY, FROM_STEP = 8, 3, 20
key, noise_key = jax.random.split(jax.random.key(0))
tx = optax.chain(jo.aggregate_sources(key, alpha=0.75, num_sources=WORKERS), optax.sgd(0.02))


@jax.jit
def train_step(w, state, step):
    rows = w - 3 + jax.random.normal(jax.random.fold_in(noise_key, step), (WORKERS, len(w)))
    rows = rows.at[FAULTY].multiply(jnp.where(step < FROM_STEP, 1, -1))
    updates, state = tx.update(rows, state)
    return optax.apply_updates(w, updates), state, jo.metrics(state)


w = jnp.zeros(200)
state = tx.init(w)
with SummaryWriter("runs/jax-oblivious") as writer:
    for step in range(200):
        w, state, metrics = train_step(w, state, step)
        for name, values in jax.device_get(metrics).items():
            for index, value in np.ndenumerate(values):
                writer.add_scalar("/".join([name, *map(str, index)]), value, step)

suspects = np.flatnonzero(metrics["source_scores"] < 0.1).tolist()
print("Workers with a score under 0.1:", suspects)
assert suspects == [FAULTY]
