"""Flax's `TrainState` under a faulty majority. It needs `flax`.

`TrainState.apply_gradients` passes nothing on to the optimiser, so it cannot pass `trusted`.
Without that, `aggregate_sources` follows the majority and reports AMBIGUOUS. A subclass mends it.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.training.train_state import TrainState

import jax_oblivious as jo


class TrustingTrainState(TrainState):
    def apply_gradients(self, *, grads, trusted):
        updates, opt_state = self.tx.update(grads, self.opt_state, self.params, trusted=trusted)
        params = optax.apply_updates(self.params, updates)
        return self.replace(step=self.step + 1, params=params, opt_state=opt_state)


x = jax.random.normal(jax.random.key(0), (11, 200, 20))  # ten clients' data, and the server's
y = x.sum(-1, keepdims=True).at[:7].multiply(-1)  # seven clients have wrong labels
model = nn.Dense(1)
tx = optax.chain(jo.aggregate_sources(jax.random.key(1), alpha=0.3, num_sources=10), optax.sgd(0.1))


def loss(params, x, y):
    return jnp.mean((model.apply(params, x) - y) ** 2)


@jax.jit
def step(state):
    rows = jax.vmap(jax.grad(loss), (None, 0, 0))(state.params, x[:10], y[:10])
    if not isinstance(state, TrustingTrainState):
        return state.apply_gradients(grads=rows)
    trusted = jax.grad(loss)(state.params, x[10, :30], y[10, :30])
    return state.apply_gradients(grads=rows, trusted=trusted)


losses = []
for kind in TrainState, TrustingTrainState:
    state = kind.create(apply_fn=model.apply, params=model.init(jax.random.key(2), x), tx=tx)
    state = state.replace(step=jnp.int32(0))
    for _ in range(40):
        state = step(state)
    losses.append(loss(state.params, x[10], y[10]))
    status = jo.Status(int(state.opt_state[0].status))
    print(f"{kind.__name__}: loss {losses[-1]:.3f}, status {status.name}")
assert losses[1] < 1e-3 and losses[0] > 10
