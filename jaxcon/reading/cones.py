"""Checks the value that a cone constraint's function returns."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree
from jaxcon.cones.base import Cone
from jaxcon.cones.second_order import SecondOrder
from jaxcon.cones.semidefinite import Definite, Hermitian
from jaxcon.reading.constraints import SecondOrderCone


def _is_nested_list(value: Any) -> bool:
    return isinstance(value, list) and all(jnp.ndim(leaf) < 2 for leaf in jax.tree.leaves(value))


def as_pair(item: Any, name: str, value: Any) -> Any:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(
            f"{name} is a {type(item).__name__}, so its function must return a pair of arrays, "
            f"but it returned {jax.tree.map(jnp.shape, value)} (as shapes)."
        )
    return (list if isinstance(value, list) else tuple)(map(jnp.asarray, value))


def as_matrices(name: str, value: Any) -> PyTree:
    """`value` with lists of numbers as arrays, checked to be square matrices."""
    matrices = jax.tree.map(jnp.asarray, value, is_leaf=_is_nested_list)
    for shape in map(jnp.shape, jax.tree.leaves(matrices)):
        if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
            raise ValueError(
                f"{name} is Semidefinite, so it must give square matrices, shaped (..., k, k), "
                f"but it gives the shape {shape}."
            )
    return matrices


def cones_of(
    item: Any, name: str, outputs: tuple[Any, ...], is_hermitian: list[bool]
) -> tuple[Cone, ...]:
    shapes = [output.shape for output in outputs]
    if isinstance(item, SecondOrderCone):
        t, v = shapes
        if not v or not v[-1] or t != v[:-1]:
            raise ValueError(
                f"{name} is a SecondOrderCone whose t has shape {t} and whose v has shape {v}. "
                "Give v a last axis to take the norm over, and t the shape of its other axes."
            )
        return (SecondOrder(math.prod(t), v[-1]),)
    kinds = (Hermitian if own else Definite for own in is_hermitian)
    return tuple(kind(math.prod(s[:-2]), s[-1]) for kind, s in zip(kinds, shapes, strict=True))
