"""A long function is called and not copied, so that JAX derives each of its derivatives once."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree
from jaxcon.staging.code import Code, Traced
from jaxcon.staging.digest import digest_of

# Copying so few operations costs less than a call does.
_MOST_COPIED = 30
_NO_RULES = -1  # the depth at which code that has a custom rule has no digest

# A search traces equal code many times. The copies share the first one's call while it lives.
_first_copies: "WeakValueDictionary[Any, Code]" = WeakValueDictionary()


def _call_of(code: Code) -> Callable[[Sequence[Any]], list[Any]]:
    if len(code.equations) <= _MOST_COPIED:
        return code.run
    if (key := digest_of(code, _NO_RULES)) is None:
        # A rule that has no digest may close over a traced value, which `jit` cannot take.
        return code.run if digest_of(code) is None else jax.jit(code.run)
    if any(array.ndim for array, _ in key.arrays):  # The first copy's could yet be changed.
        return jax.jit(code.run)
    first = _first_copies.setdefault((key, code.types), code)
    known = digest_of(first, _NO_RULES)
    return (
        jax.jit(code.run)
        if first is code or not (known and known.still_holds())
        else _shared(first)
    )


def _shared(code: Code) -> Callable[[Sequence[Any]], list[Any]]:
    if _shared not in code.notes:
        code.notes[_shared] = _call_of(code)
    return code.notes[_shared]


def call_shared(function: Traced, *args: PyTree) -> PyTree:
    """`function(*args)`."""
    results = _shared(function.code)([*function.constants, *jax.tree.leaves(args)])
    return function.structure.unflatten([jnp.asarray(result) for result in results])
