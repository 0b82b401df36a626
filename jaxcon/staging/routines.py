"""Routines with a native rule of their own, and a plain-JAX form for everywhere else."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.arrays import library_settings


def routine(
    name: str, plain: Callable[..., Sequence[Array]], shapes: Callable[..., Sequence[Any]]
) -> Primitive:
    """A primitive with no derivative, whose results have these shapes or types.

    A bare shape has the dtype of the first operand.
    """
    # It is traced while lowering, which is outside the settings of the solve that holds it.
    primitive, plain = Primitive(name), library_settings()(plain)
    primitive.multiple_results = True
    primitive.def_impl(plain)
    primitive.def_abstract_eval(
        lambda *kinds, **params: [
            jax.core.ShapedArray(getattr(a, "shape", a), getattr(a, "dtype", kinds[0].dtype))
            for a in shapes(*kinds, **params)
        ]
    )

    def batched(values: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
        results = jax.vmap(partial(plain, **params), tuple(axes))(*values)
        return results, [0] * len(results)

    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=True))
    return primitive
