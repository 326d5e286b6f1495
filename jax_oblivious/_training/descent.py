"""The paper's NoisyGradDesc, with anchoring again, as an `init` and a `step`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import PartitionSpec

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.cache import cached
from jax_oblivious._boundary.dataset import join_oracle, split_oracle
from jax_oblivious._boundary.oracle import Oracle, check_params
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._jax.loops import vary, varying_like
from jax_oblivious._mean.list_decoding import Decoder, as_candidates
from jax_oblivious._training.path_step import StepInfo
from jax_oblivious._training.paths import DescentState
from jax_oblivious._training.run import Estimator, Run


class Descent(NamedTuple):
    """Two pure, compiled functions.

    Attributes:
        init: `init(key, params, candidates=None)` anchors at `params` and returns the state.
        step: `step(state)` advances every live path and returns `(state, StepInfo)`.
    """

    init: Callable[..., DescentState]
    step: Callable[[DescentState], tuple[DescentState, StepInfo]]


def _programs(function: Callable[..., Any], explicit: tuple[Any, PyTree], **settings: Any) -> Any:
    """`init` and `step`, compiled. Their last arguments are sigma and the oracle's data."""

    def run(sigma: Any, data: Any) -> Run:
        oracle = in_mode_of(explicit[0], join_oracle(function, data), explicit[1])
        return Run(oracle, sigma=sigma, **settings)

    def init(key: Array, params: PyTree, candidates: Any, sigma: Any, data: Any) -> DescentState:
        return run(sigma, data).init(key, params, candidates)

    def step(state: DescentState, sigma: Any, data: Any) -> tuple[DescentState, StepInfo]:
        return run(sigma, data).step(state)

    return Descent._make(map(compiled(), (init, step)))


def descent(
    oracle: Oracle,
    *,
    alpha: float,
    optimizer: optax.GradientTransformation,
    batch_size: int,
    sigma: checks.Scalar | None = None,
    estimator: Estimator = "joint",
    decoder: Decoder | None = None,
    list_size: int | None = None,
    anchor_batch_size: int | None = None,
    microbatch_size: int | None = None,
    parallel_paths: int | None = None,
    memory_budget: int | None = None,
    reanchor: bool = True,
) -> Descent:
    """The single step behind `minimize`, for a training loop of your own.

    Args:
        oracle: `oracle(key, params)` returns one noisy gradient, a pytree like `params`.
        alpha: a lower bound on the fraction of clean gradients; a static number.
        optimizer: any optax optimiser that needs only gradients; each path has its own state.
        batch_size: queries per path and step.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`.
        estimator: how to follow the gradient: one of `estimate_shift`'s estimators, or
            `"robust_mean"` for one model under an adversarial minority.
        decoder: a function like `list_decode_mean`, called as `decoder(key, rows, alpha=, sigma=)`.
            It makes the first list, and gives the candidate of each path that a review starts.
        list_size: the default decoder's number of slots, by default `floor(4 / alpha)`.
        anchor_batch_size: queries for each review. By default 4 batches, or 16 unless
            the estimator and the decoder are the default ones, within 2^27 numbers.
        microbatch_size: hold only this many gradients at once. Each query is then made twice
            with the same key, so the oracle must give the same answer again.
        parallel_paths: how many live paths to vectorise at once. By default an accelerator takes
            as many as fit in `memory_budget`, which is usually the whole list. Use the list size
            to shard the list over devices.
        memory_budget: about how many bytes their batches may take. The default is 4 GiB on an
            accelerator; a CPU is fastest with one path at a time.
        reanchor: review the list as the noise shrinks or grows. A path may then split into the free
            slots, and search paths look there for models that fit `alpha` of the rows more tightly.
            False keeps the first anchor for ever, as do candidates of your own.

    >>> decoys, noise = jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, decoys, noise)
    >>> run = jo.descent(oracle, alpha=0.25, optimizer=optax.sgd(0.3), batch_size=96)
    >>> state = run.init(jax.random.key(0), jnp.zeros(4))
    >>> for _ in range(20):
    ...     state, info = run.step(state)
    >>> state = jo.prune(state, lambda x: jnp.sum((x - 3) ** 2), keep=1)
    >>> state.params[state.valid].round().tolist()
    [[3.0, 3.0, 3.0, 3.0]]
    """
    function, data = split_oracle(oracle)
    settings: dict[str, Any] = {
        "alpha": checks.check_alpha(alpha),
        "optimizer": optimizer,
        "batch_size": batch_size,
        "estimator": estimator,
        "decoder": decoder,
        "list_size": list_size,
        "anchor_batch_size": anchor_batch_size,
        "microbatch_size": microbatch_size,
        "parallel_paths": parallel_paths,
        "memory_budget": memory_budget,
        "reanchor": reanchor,
    }
    sigma = Run(oracle, sigma=sigma, **settings).sigma  # this checks every argument

    @functools.cache
    def programs(mesh: Any, structure: Any, *spec: Any) -> Descent:
        explicit = mesh, mesh and structure.unflatten(spec)
        own: dict[str, Any] = {"function": function, "explicit": explicit}
        return _programs(**settings, **own) if data is None else cached(_programs, settings | own)

    def init(key: Array, params: PyTree, candidates: Any = None) -> DescentState:
        params = check_params(params)
        if candidates is not None:
            candidates = as_candidates(candidates, params)
        key, (spec, structure) = checks.check_key(key), jax.tree.flatten(specs(params))
        with varying_like(key, params, results_of=lambda: oracle(key, params)):
            params = vary(params)
        start = programs(explicit_mesh(params), structure, *spec).init
        return start(key, params, candidates, sigma, data)

    def step(state: DescentState) -> tuple[DescentState, StepInfo]:
        checks.check_state("state", state, DescentState)
        state = jax.tree.map(jnp.asarray, state)  # a restored checkpoint holds NumPy arrays
        advance: Any = programs(explicit_mesh(state), jax.tree.structure(0), PartitionSpec()).step
        return advance(state, sigma, data)

    return Descent(init, step)
