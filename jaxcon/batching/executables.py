"""Whole compiled programs for eager calls, which the cache keeps on either route."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jaxcon.arrays import PyTree, is_traced
from jaxcon.batching.routes import has_fallen_back
from jaxcon.caching import disk, store
from jaxcon.native.call import host_settings
from jaxcon.staging.context import Context
from jaxcon.staging.digest import digest_of, portable, restored

# Under any of these, a call through `jit` does more than run its executable.
_SPECIAL_MODES = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def suits(leaves: Sequence[Any]) -> bool:
    """Whether there is only one way to run such a call: at once, on the only device."""
    if is_traced(leaves) or any(getattr(jax.config, mode) for mode in _SPECIAL_MODES):
        return False
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return False
    return jax.sharding.get_abstract_mesh().empty


def executable(
    function: Callable[..., PyTree], static: tuple[Any, ...], leaves: list[Any]
) -> Callable[[list[Any]], PyTree] | None:
    """`partial(function, *static)`, compiled for leaves like these. None if it has no digest."""
    host, flags = host_settings(), os.environ.get("XLA_FLAGS")
    key = digest_of((function, static, list(map(jax.typeof, leaves)), Context.now(), host, flags))
    if key is None or host is None:
        return None
    if known := store.find(key.value):
        with suppress(Exception):
            code, stored, count = known[0]
            return partial(
                _run, _loaded(code, len(leaves), count), restored(stored, key.containers)
            )
    structures = []

    def on_leaves(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*static, list(leaves)))
        structures.append(structure)
        return results

    program = jax.jit(on_leaves).lower(*leaves).compile()
    # A failure to build a kernel may not happen again.
    if disk.folder() and key.still_holds() and not has_fallen_back():
        with suppress(Exception):  # Not every program can be stored, such as one that calls Python.
            code, stored = serialize_executable.serialize(program)[0], structures[0]
            store.keep(key.value, (code, portable(stored, key.containers), stored.num_leaves))
    return partial(_run, program, structures[0])


def _run(program: Any, structure: Any, leaves: list[Any]) -> PyTree:
    return structure.unflatten(program(*leaves))


def _loaded(code: bytes, inputs: int, outputs: int) -> Any:
    if b"lapack_" in code:  # JAX finds LAPACK's routines only when it lowers a call of one.
        jax.jit(lambda a: jnp.linalg.cholesky(a)).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    trees = map(jax.tree.structure, (((0,) * inputs, {}), [0] * outputs))
    return serialize_executable.deserialize_and_load(code, *trees)
