"""Formats 1 to 3 of `Anchor`, `AggregateState` and `DescentState`, converted to today's.

Each function takes the `old` arrays and today's template, `like`, by their names within the state.
What the old formats did not hold starts at zero, and is learnt from the next batches.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import wrap_key
from jax_oblivious._boundary.rows import as_rows
from jax_oblivious._boundary.status import Status
from jax_oblivious._kernels.rotations import random_rotation, to_coordinates
from jax_oblivious._migration.reading import Named, below, under
from jax_oblivious._tracking import packed_memory
from jax_oblivious._tracking.state import FORMAT_VERSION
from jax_oblivious._tracking.window import Kind
from jax_oblivious.paper._small_batch_1d import Reference
from jax_oblivious.paper._small_batch_high_d import Memory, blank_memory, summariser

_LABEL_ROWS = 32.0  # the old windows measured a label a little differently, so it counts for few
_FIXED, _MODE, _SEARCH = 0, 2, 3  # the roles of paths in formats 2 and 3
_FIRST_NORM, _ROLE, _MAY_SPLIT, _SCORE, _VERDICT = 0, 1, 2, 4, 10  # columns of `first_norms`


def _zeros(like: Named, *prefixes: str) -> Named:
    parts = (under(prefix, below(like, prefix)) for prefix in prefixes)
    return {name: np.zeros(x.shape, x.dtype) for part in parts for name, x in part.items()}


def _each_slot(value: np.ndarray, axis: int, valid: np.ndarray) -> np.ndarray:
    """What a list held once, for each of its slots. `axis` is the number of trial axes."""
    value = value if valid.ndim == axis else np.expand_dims(value, axis)
    return np.broadcast_to(value, valid.shape + value.shape[valid.ndim :])


def _joint(old: Named, given: np.ndarray) -> Named:
    """The windows and the majority. Lengths were squared, and in a unit of the anchor's."""
    axis, window = old["version"].ndim, below(old, "tracks/window")
    unit, means = _each_slot(old["shared/unit"], axis, old["valid"]), window["signature/means"]
    at_gap, outside = window["growth"] > 0, (1 - means[..., 0] - means[..., 1]).clip(0)
    scale = unit * np.sqrt(window["first_radius"])
    spread = scale / np.sqrt(np.where(at_gap, window["growth"], 9))
    kind = np.where(at_gap | _each_slot(given, axis, at_gap), Kind.CLUSTER, Kind.MODE)
    windows = {
        "kind": np.where(window["guarded"], Kind.MAJORITY, kind),
        "centre": unit[..., None] * window["centre"],
        "edge": unit * np.sqrt(window["radius"]),
        "noise": spread,
        "spread": spread,
        "rows": window["signature/rows"].clip(max=_LABEL_ROWS),
        "label/mass": means[..., 0],
        "label/outside": outside,
        "label/bearing": means[..., 3:],
        "label/spacing": means[..., 2] / outside.clip(1e-3) + np.log(np.where(scale > 0, scale, 1)),
    }
    majority = {
        "unit": unit,
        "centre": window["centre"],
        "radius": window["radius"],
        "edge": window["first_radius"],
        "share": means[..., 0],
        "variance": window["signature/variances"][..., 0],
        "rows": window["signature/rows"],
    }
    if old["valid"].ndim > axis:
        majority = {name: x.take(0, axis) for name, x in majority.items()}
    seed = {"seed": old["shared/seed"]}
    return under("tracks/window", windows) | under("guard/majority", majority) | seed


def _packed(old: Named) -> Any:
    """Format 1 held the paper's memory as named arrays."""
    reference = Reference(**below(old, "tracks/memory/reference"))
    pack = functools.reduce(lambda f, _: jax.vmap(f), old["valid"].shape, packed_memory.pack)
    return pack(Memory(reference, old["tracks/memory/shift"]))


def _from_estimates(old: Named, params: Named) -> Named:
    """Release 0.2.0's `"coordinatewise"`. Only its estimates carry over, until a review."""
    turned, key = old["tracks/centre"], jnp.asarray(old["shared/key"])
    width, seed = turned.shape[-1], key[0]
    estimates = (
        random_rotation(wrap_key(key), width, turned.dtype).invert(turned) * old["shared/unit"]
    )
    blank, ends = blank_memory(width, turned.dtype), np.cumsum([x[0].size for x in params.values()])
    parts = zip(jnp.split(estimates, ends[:-1], axis=1), params.values(), strict=True)
    rows = as_rows("estimates", [part.reshape(x.shape) for part, x in parts], known_layout=True)
    memory = jax.vmap(lambda x: ravel_pytree(blank._replace(shift=x))[0])
    return {
        "seed": seed,
        "tracks/memory": memory(to_coordinates(seed, estimates)),
        "tracks/window/centre": rows.sketch(seed),
    }


def _from_rows(old: Named, params: Named) -> Named:
    """Release 0.2.0's `"paper"` kept the anchor's rows. The least mass stands in for its alpha."""
    rows, candidates = (
        [below(old, part)[name] for name in params] for part in ("shared", "tracks")
    )
    masses, seed = old["mass"][old["valid"] & (old["mass"] > 0)], jnp.uint32(1)
    alpha = float(masses.min()) if masses.size else 1 / len(old["valid"])
    summarise = summariser(seed, as_rows("the anchor's rows", rows, known_layout=True), alpha, None)
    memory = jax.lax.map(lambda x: ravel_pytree(summarise(*x))[0], (candidates, old["mass"]))
    return {"seed": seed, "tracks/memory": memory}


def anchor(old: Named, like: Named, given: Any = False, params: Named | None = None) -> Named:
    """`given` says whether the user gave the candidates. Only a `DescentState` has `params`."""
    new = _zeros(like, "seed", "tracks/window", "guard", "model")
    new |= {"valid": old["valid"], "status": old["status"], "tracks/window/label/mass": old["mass"]}
    new |= {"version": np.full_like(old["version"], FORMAT_VERSION)}
    new |= {f"guard/{x}": old[x] for x in ("bulk/size", "bulk/latest", "bulk/edge") if x in old}
    new["tracks/leaf_scales"] = np.ones(like["tracks/leaf_scales"].shape)
    if "leaf_scales" in old:
        new["tracks/leaf_scales"] = _each_slot(
            old["leaf_scales"], old["version"].ndim, old["valid"]
        )

    if "tracks/window/centre" in old:
        new |= _joint(old, np.broadcast_to(given, old["version"].shape))
        if params is not None:  # a mode's offset made up for a window that it no longer has
            kept = new["tracks/window/kind"] == Kind.CLUSTER
            offsets = {name: (x.T * kept.T).T for name, x in below(old, "tracks/offset").items()}
            new |= under("tracks/memory", offsets)
    elif "shared" in old and old["shared"].dtype == np.uint32:
        named = "tracks/memory/shift" in old
        memory = _packed(old) if named else old["tracks" if params else "tracks/memory"]
        new |= {"seed": old["shared"], "tracks/memory": memory}
    elif below(like, "gradients"):
        new |= under("gradients", below(old, "shared")) | under(
            "tracks/memory", below(old, "tracks")
        )
    elif params is not None and below(old, "shared"):
        new |= (_from_estimates if "shared/key" in old else _from_rows)(old, params)
    return new


def aggregate_state(old: Named, like: Named) -> Named:
    new = _zeros(like, "share_kept", "unguided", "batches", "misses", "reviewed_noise")
    new |= {
        x: old[x] for x in ("status", "rows_used", "candidate", "anchored", "unguided") if x in old
    }
    new |= under("anchor", anchor(below(old, "anchor"), below(like, "anchor")))
    # The seed was drawn from the key at the first batch.
    drawn = np.bitwise_xor.reduce(old["key_data"], axis=-1)
    new["anchor/seed"] = np.where(old["anchor/valid"], new["anchor/seed"], drawn)
    new["anchored"] = old["anchored"] | old["anchor/valid"]
    new["share_kept"] = ((old["probation"] + 32) >> 24) / 100
    return new


def descent_state(old: Named, like: Named) -> Named:
    valid, table = old["valid"], old["first_norms"]
    new = _zeros(like, "ledger") | {name: old[name] for name in ("valid", "status", "step")}
    for part in ("params", "opt_state"):
        new |= under(part, below(old, part))
    new |= {"key_data": old["keys"][..., 0, :], "health/strikes": old["strikes"]}
    if table.ndim == valid.ndim:  # format 1 had no ledger, and an offset at a gap was the user's
        at_gap, given = old.get("anchor/tracks/window/growth", 0 * table) > 0, False
        for offset in below(old, "anchor/tracks/offset").values():
            given |= (offset.reshape(*valid.shape, -1).any(axis=-1) & at_gap).any(axis=-1)
        roles, reviewed = np.zeros(valid.shape), np.broadcast_to(~np.array(given), valid.shape[:-1])
        new["health/first_norm"] = table
        new["ledger/may_split"] = reviewed & (old["status"] != Status.DROPPED).all(axis=-1)
    else:
        roles = table[..., _ROLE]
        reviewed = (roles != _FIXED).any(axis=-1)
        given = ~old.get("anchor/bulk/in_use", reviewed) & ~reviewed
        new |= {
            "health/first_norm": table[..., _FIRST_NORM],
            "ledger/verdict": table[..., _VERDICT],
        }
        new["ledger/may_split"] = (valid & (table[..., _MAY_SPLIT] > 0)).any(axis=-1)
    params = {name: below(old, "params")[name] for name in below(like, "params")}
    converted = anchor(below(old, "anchor"), below(like, "anchor"), given, params)

    window = below(converted, "tracks/window")
    window["kind"] = np.select(
        [roles == _MODE, roles == _SEARCH], [Kind.MODE, Kind.SEARCH], window["kind"]
    )
    if table.ndim > valid.ndim:
        searching = roles == _SEARCH
        for name in ("noise", "spread", "edge"):
            window[name] = np.where(searching, table[..., _SCORE], window[name])
        window["centre"] = np.where(searching[..., None], 0, window["centre"])
    converted |= under("tracks/window", window)
    return new | under("anchor", converted) | {"ledger/reviewed": reviewed}
