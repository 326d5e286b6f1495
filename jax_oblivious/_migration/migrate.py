"""Opening a checkpoint of any released format as today's state."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_oblivious._accumulation import step as accumulation
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._migration import oblivious, sources
from jax_oblivious._migration.reading import (
    Named,
    below,
    by_name,
    join,
    load,
    misfit,
    name_of,
    under,
)
from jax_oblivious._sources import records
from jax_oblivious._tracking.state import FORMAT_VERSION

Converter = Callable[[Named, Named], Named]

# A state is known by its fields, since Flax's NNX and Orbax keep those but not its class.
_STATES: list[tuple[tuple[str, ...], str, int, Converter]] = [
    (("anchored", "reviewed_noise"), "anchor/version", FORMAT_VERSION, oblivious.aggregate_state),
    (("ledger/may_split", "step"), "anchor/version", FORMAT_VERSION, oblivious.descent_state),
    (("tracks/window/kind", "seed"), "version", FORMAT_VERSION, oblivious.anchor),
    (("guidance", "records"), "version", records.FORMAT_VERSION, sources.sources_state),
    (("tally/counts", "limits/known"), "version", accumulation.FORMAT_VERSION, lambda old, _: old),
]


def _states(like: Named) -> Iterator[tuple[str, str, int, Converter]]:
    """Each of our states in a template: where it is, and its entry of `_STATES`."""
    left = dict(like)
    for (first, second), *entry in _STATES:
        for name in [name for name in left if f"/{name}".endswith(f"/{first}")]:
            prefix = name.removesuffix(first).rstrip("/")
            if join(prefix, second) in left:
                left = dict.fromkeys(left.keys() - under(prefix, below(left, prefix)))
                yield prefix, *entry  # type: ignore[misc]


def _is_old(version: Any, latest: int) -> bool:
    if np.min(version) < 1 or np.max(version) > latest:
        raise ValueError(
            f"This checkpoint is of format {np.max(version)}, but this release knows only those "
            f"from 1 to {latest}. Use the release that saved it, or a later one."
        )
    return bool(np.min(version) < latest)


def _converted(stored: Named, like: Named) -> Named:
    for prefix, version, latest, convert in _states(like):
        old = below(stored, prefix)
        try:
            if _is_old(old[version], latest):
                new = convert({name: np.asarray(x) for name, x in old.items()}, below(like, prefix))
                stored = {x: stored[x] for x in stored.keys() - under(prefix, old)} | under(
                    prefix, new
                )
        except KeyError as error:
            raise misfit(f"it has no array at {join(prefix, error.args[0])!r}") from error
    return stored


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _filled(name: str, stored: Named, like: Any) -> Any:
    """The stored array, with the template's dtype and on its devices."""
    if name not in stored:
        raise misfit(f"it has no array at {name!r}")
    value = stored[name]
    if _is_key(like) and not _is_key(value):
        kind = jax.random.key_impl(jnp.zeros((), like.dtype))
        value = jax.random.wrap_key_data(jnp.asarray(value), impl=kind)
    if np.shape(value) != np.shape(like):
        raise misfit(f"its {name!r} has shape {np.shape(value)}, not {np.shape(like)}")
    if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
        return value
    if getattr(like.sharding, "num_devices", 1) > 1:
        return jax.device_put(jnp.asarray(value, like.dtype), like.sharding)
    return jnp.asarray(value, like.dtype)


def migrate(restored: Any, template: PyTree) -> PyTree:
    """Today's state, from a checkpoint that any release saved.

    Args:
        restored: the folder of an Orbax checkpoint, saved on any devices, or that of a
            `CheckpointManager` or of one of its steps; the bytes of a pickle, of which only arrays
            and plain containers are built; or a checkpoint that was restored without a template,
            as by `flax.serialization.msgpack_restore` or `np.load`.
        template: the result of `init` or `make_anchor`, or any pytree that holds one, such as the
            state of an optax chain or `nnx.state(optimizer)`; or a Flower strategy's
            `state_dict()`. Only its structure, shapes, dtypes and sharding are used, so it may come
            from `jax.eval_shape`.

    Raises:
        ValueError: if the checkpoint fits no format of the template, or is from a later release.

    >>> template = jo.aggregate_sources(jax.random.key(0), 0.7, num_sources=4).init(jnp.zeros(3))
    >>> type(jo.migrate(template._asdict(), template)).__name__
    'SourcesState'
    """
    restored = load(restored, template)
    if isinstance(template, Mapping) and {"format", "seed", "guidance"} <= set(template):
        stored = sources.state_dict_of(restored)
        _is_old(stored["format"], records.FORMAT_VERSION)
        return sources.strategy(stored, template)
    like = by_name(template)
    stored = _converted(by_name(restored), like)
    state = jax.tree.map_with_path(lambda path, x: _filled(name_of(path), stored, x), template)
    if extra := [x for x in stored if x not in like and hasattr(stored[x], "shape")]:
        raise misfit(f"the template has no place for its {extra[0]!r}")
    return state
