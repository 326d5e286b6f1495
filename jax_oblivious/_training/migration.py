"""Opening a checkpoint of any released format as today's state."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status
from jax_oblivious._jax.numerics import take
from jax_oblivious._sources import formats, records
from jax_oblivious._tracking import format_1
from jax_oblivious._tracking.interface import FORMAT_VERSION, AggregateState, Anchor
from jax_oblivious._tracking.paper_tracker import PaperTrack, packed_track
from jax_oblivious._training.aggregate_sources import SourcesState
from jax_oblivious._training.paths import DescentState, Ledger, Role
from jax_oblivious.paper._small_batch_high_d import blank_memory

_STATES = AggregateState, Anchor, DescentState, SourcesState


def _name(path: Any) -> str:
    return keystr(path, simple=True, separator="/")


def _join(*names: str) -> str:
    return "/".join(filter(None, names))


def _mapped(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    return _mapped(jax.vmap(function), axes - 1) if axes else function


def _misfit(reason: str) -> ValueError:
    return ValueError(
        f"This checkpoint fits no released format of the template: {reason}. Make the template "
        "with the parameters, optimiser, alpha and estimator that the checkpoint was saved with."
    )


class _Stored:
    """A checkpoint's arrays by path, which is all that survives a restore without a template."""

    def __init__(self, restored: Any) -> None:
        self.unread = {_name(path): x for path, x in jax.tree.leaves_with_path(restored)}

    def has(self, *names: str) -> bool:
        return _join(*names) in self.unread

    def read(self, prefix: str, template: PyTree, *, any_shape: bool = False) -> PyTree:
        def leaf(path: Any, like: Any) -> Any:
            name = _join(prefix, _name(path))
            if name not in self.unread:
                raise _misfit(f"it has no array at {name!r}")
            value, shape = self.unread.pop(name), getattr(like, "shape", ())
            if not any_shape and np.shape(value) != shape:
                raise _misfit(f"its {name!r} has shape {np.shape(value)}, not {shape}")
            if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
                return value
            value = jnp.asarray(value, like.dtype)
            spread = not any_shape and getattr(like.sharding, "num_devices", 1) > 1
            return jax.device_put(value, like.sharding) if spread else value

        return jax.tree.map_with_path(leaf, template)


def _check_version(version: Any, latest: int) -> None:
    if np.min(version) < 1 or np.max(version) > latest:
        raise ValueError(
            f"This checkpoint is of format {np.max(version)}, but this release knows only those "
            f"from 1 to {latest}. Use the release that saved it, or a later one."
        )


def _with_fields_of_format_3(
    stored: _Stored, prefix: str, template: Anchor, anchor: Anchor, keeps_rare: Any
) -> Anchor:
    """Earlier formats left the leaves in their own units, and remembered nothing of rare rows."""
    like = {"leaf_scales": template.leaf_scales, "bulk": template.bulk}
    if np.all(np.asarray(anchor.version) == FORMAT_VERSION):
        return anchor._replace(**stored.read(prefix, like))
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), template.bulk)
    scales = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), template.leaf_scales)
    added = {"leaf_scales": scales, "bulk": blank._replace(in_use=blank.in_use | keeps_rare)}
    version = jnp.full_like(anchor.version, FORMAT_VERSION)
    return anchor._replace(version=version, **_Stored(added).read("", like))


def _bare(anchor: Anchor) -> Anchor:
    return anchor._replace(tracks=None, leaf_scales=None, bulk=None)


def _descent(stored: _Stored, prefix: str, template: DescentState) -> DescentState:
    anchor, at = template.anchor, _join(prefix, "anchor")
    left_out: dict[str, Any] = {
        "first_norms": None,
        "anchor": _bare(anchor)._replace(shared=None),
    }
    bare = template._replace(**left_out)
    state = stored.read(prefix, bare)
    _check_version(state.anchor.version, FORMAT_VERSION)
    old = bool(np.all(np.asarray(state.anchor.version) == 1))
    like = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), template.first_norms)
    state = state._replace(
        **stored.read(prefix, {"first_norms": like[..., 0] if old else like}),
    )

    paper = getattr(anchor.shared, "shape", None) == np.shape(state.step)
    if old and paper and stored.has(at, "tracks/radius"):
        zero = jnp.zeros((), like.dtype)
        forms = format_1.Basis(jnp.uint32(0), zero, zero), format_1.Intervals(*[zero] * 4)
        parts = stored.read(at, dict(zip(("shared", "tracks"), forms, strict=True)), any_shape=True)
        shared, tracks = format_1.from_intervals(**parts, model=take(state.params, 0))
    elif old and paper and not _holds_a_seed(stored, at):
        if not stored.has(at, "shared", _name(jax.tree.leaves_with_path(state.params)[0][0])):
            raise _misfit("it was not saved with the paper's estimator")
        parts = stored.read(at, dict.fromkeys(("shared", "tracks"), state.params), any_shape=True)
        shared, tracks = format_1.from_rows(state.anchor, **parts)
    else:
        parts = stored.read(at, {"shared": anchor.shared, "tracks": anchor.tracks})
        shared, tracks = parts["shared"], parts["tracks"]
    # Only a guarded slot 0 has a twin in its list, so only that one may start to keep rare rows.
    guarded = tracks.window.guarded if hasattr(tracks, "window") else ~jnp.ones_like(state.valid)
    own = state.anchor._replace(shared=shared, tracks=tracks)
    state = state._replace(
        anchor=_with_fields_of_format_3(stored, at, anchor, own, guarded[..., 0])
    )
    if not old:
        return state
    pruned = (state.status == int(Status.DROPPED)).any(axis=-1, keepdims=True)
    ledger = Ledger.unpack(like)._replace(
        first_norm=state.first_norms,
        role=jnp.where(guarded, int(Role.FIXED), int(Role.CLUSTER)),
        may_split=jnp.broadcast_to(~pruned, state.valid.shape),
    )
    return state._replace(first_norms=ledger.pack())


def _anchor(stored: _Stored, prefix: str, template: Anchor) -> Anchor:
    anchor, like = stored.read(prefix, _bare(template)), template.tracks
    paper, at = isinstance(like, PaperTrack), _join(prefix, "tracks")
    _check_version(anchor.version, FORMAT_VERSION)
    anchor = _with_fields_of_format_3(stored, prefix, template, anchor, True)
    if not (paper and stored.has(at, "memory/shift")):
        return anchor._replace(tracks=stored.read(at, like))

    leading = anchor.valid.shape  # the slots of a list, and the trials of a `vmap`
    width = sum(x.size for x in jax.tree.leaves(like.candidate)) // anchor.valid.size
    blank = blank_memory(width, anchor.mass.dtype)
    memory = jax.tree.map(lambda x: jnp.broadcast_to(x, leading + x.shape), blank)
    old = stored.read(at, PaperTrack(like.candidate, memory))
    convert = _mapped(packed_track, len(leading))
    return anchor._replace(tracks=_Stored(convert(*old)).read("", like))


def _aggregate(stored: _Stored, prefix: str, template: AggregateState) -> AggregateState:
    if not stored.has(prefix, "unguided"):  # before format 3 every state named its candidate
        stored.unread[_join(prefix, "unguided")] = np.zeros(template.unguided.shape, bool)
    state = stored.read(prefix, template._replace(anchor=None))  # type: ignore[arg-type]
    return state._replace(anchor=_anchor(stored, _join(prefix, "anchor"), template.anchor))


def _holds_a_seed(stored: _Stored, anchor: str) -> bool:
    shared = stored.unread.get(f"{anchor}/shared")
    return getattr(shared, "dtype", None) == np.uint32


def _sources(stored: _Stored, prefix: str, template: SourcesState) -> SourcesState:
    resized: dict[str, Any] = {"records": template.records, "guidance": template.guidance}
    state = stored.read(prefix, template._replace(**dict.fromkeys(resized)))  # type: ignore[arg-type]
    _check_version(state.version, records.FORMAT_VERSION)
    columns = records.mean_columns(np.shape(state.source_weights)[-1])

    def convert(parts: dict[str, Any], version: Any) -> dict[str, Any]:
        return {
            "records": formats.todays_records(parts["records"], version, columns),
            "guidance": formats.todays_guidance(parts["guidance"], version, columns),
        }

    mapped = _mapped(convert, jnp.ndim(state.version))  # over the trials of a `vmap`
    parts = mapped(stored.read(prefix, resized, any_shape=True), state.version)
    version = jnp.full_like(state.version, records.FORMAT_VERSION)
    return state._replace(**_Stored(parts).read("", resized), version=version)


def _strategy(restored: Any) -> dict[str, np.ndarray]:
    """The `state_dict()` of a Flower strategy, whose shapes depend on the nodes that it has met."""
    if not isinstance(restored, Mapping) or "format" not in restored:
        raise _misfit("it is not the state_dict() of a Flower strategy")
    _check_version(restored["format"], records.FORMAT_VERSION)
    return formats.todays_strategy({name: np.asarray(x) for name, x in restored.items()})


def migrate(restored: Any, template: PyTree) -> PyTree:
    """Today's state, from a checkpoint that any release saved.

    Args:
        restored: the checkpoint, as Orbax restores it without a template. The results of
            `flax.serialization.msgpack_restore` and `pickle.loads` will do too.
        template: the result of `init` or `make_anchor`, or any pytree that holds one, such as the
            state of an optax chain; or a Flower strategy's `state_dict()`. Only its structure,
            shapes, dtypes and sharding are used, so it may come from `jax.eval_shape`.

    Raises:
        ValueError: if the checkpoint fits no format of the template, or is from a later release.

    >>> template = jo.aggregate_sources(jax.random.key(0), 0.7, num_sources=4).init(jnp.zeros(3))
    >>> type(jo.migrate(template._asdict(), template)).__name__
    'SourcesState'
    """
    if isinstance(template, Mapping) and {"format", "nodes", "records"} <= set(template):
        return _strategy(restored)
    stored = _Stored(restored)

    def convert(path: Any, like: Any) -> Any:
        if isinstance(like, DescentState):
            return _descent(stored, _name(path), like)
        if isinstance(like, SourcesState):
            return _sources(stored, _name(path), like)
        if isinstance(like, AggregateState):
            return _aggregate(stored, _name(path), like)
        if isinstance(like, Anchor):
            return _anchor(stored, _name(path), like)
        return stored.read(_name(path), like)

    state = jax.tree.map_with_path(convert, template, is_leaf=lambda x: isinstance(x, _STATES))
    if stored.unread:
        raise _misfit(f"the template has no place for its {next(iter(stored.unread))!r}")
    return state
