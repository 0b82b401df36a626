"""The derivatives of a pooled function, as further pooled functions that are not yet traced.

Such a function returns a list of groups of arrays that have derivatives, and then all else. Each
group's derivative is a call of its own, so that one which is not used costs nothing.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxcon.arrays import PyTree, is_inexact
from jaxcon.staging.links import Hole, Link, Signature
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.repeats import Batched, Repeated, with_copies
from jaxcon.staging.task import Task

# A kernel gives each problem its own cotangent of shared data, and those are summed afterwards.
# Beyond so many entries for a problem, XLA does better, since it sums them as it goes.
_MOST_SHARED_ENTRIES = 256

Bind = Callable[..., list[Array]]


def on_batch(
    link: Link, batched: Sequence[Batched] = (), size: Any = None
) -> Callable[..., list[Array]]:
    """The function in plain JAX."""

    def on_one(*values: Array) -> list[Array]:
        with link.context.entered():
            return jax.tree.leaves(link.work(values)())

    if size is None:
        return on_one
    return with_copies(jax.vmap(on_one, [0 if b else None for b in batched]), batched, size)


def _of_some(
    function: Callable[..., list[Array]],
    values: Sequence[Any],
    inputs: Sequence[int],
    outputs: Sequence[int],
) -> Callable[..., list[Array]]:
    """Those outputs as a function of those inputs. The others have these values."""

    def restricted(*own: Array) -> list[Array]:
        given = dict(zip(inputs, own, strict=True))
        results = function(*(given.get(number, value) for number, value in enumerate(values)))
        return [results[number] for number in outputs]

    return restricted


def _pushed(
    values: list[Array], tangents: list[Array], *, link: Link, inputs: Any, outputs: Any
) -> PyTree:
    function = _of_some(on_batch(link), values, inputs, outputs)
    return [jax.jvp(function, [values[number] for number in inputs], tangents)[1]], None


def _pulled(
    values: list[Any], cotangents: list[Array], *, link: Link, inputs: Any, outputs: Any
) -> PyTree:
    function, kinds = (
        _of_some(on_batch(link), values, inputs, outputs),
        [link.inputs[k] for k in inputs],
    )
    return [list(jax.linear_transpose(function, *kinds)(cotangents))], None


def _derived(
    bind: Bind,
    recipe: Recipe,
    operands: Sequence[tuple[Array, Batched]],
    results: Sequence[Any],
    order: int,
    params: dict[str, Any],
) -> list[Array]:
    """Bind a recipe whose holes these operands fill. Each says whether it is batched."""
    values, batched = zip(*operands, strict=True)
    kinds = [
        jax.core.ShapedArray(kind.shape[bool(is_batched) :], kind.dtype, kind.weak_type)
        for kind, is_batched in zip(map(jax.typeof, values), batched, strict=True)
    ]
    link = Link(recipe, kinds, params["task"].links[0].context, order)
    if not link.is_deferred:
        return on_batch(link, batched, params["size"])(*values)
    outputs = tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in results)
    link.signature = Signature(jax.tree.structure(([list(outputs)], None)), outputs, False)
    return bind(*values, **params | {"task": Task.alone(link), "batched": batched})


def push_forward(
    bind: Bind, values: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[list[Array], list[Any]]:
    task, batched = params["task"], params["batched"]
    if (link := task.links[0]).order is None:
        raise NotImplementedError("A pooled loop has no derivative.")
    results = bind(*values, **params)
    changes: list[Any] = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    inputs = tuple(
        k for k, t in enumerate(tangents) if type(t) is not ad.Zero and is_inexact(link.inputs[k])
    )
    operands = [*zip(values, batched, strict=True), *((tangents[k], batched[k]) for k in inputs)]
    holes = list(map(Hole, range(len(operands))))
    for group in task.structure.unflatten(range(len(results)))[0] if inputs else ():
        outputs = tuple(k for k in jax.tree.leaves(group) if is_inexact(task.outputs[k]))
        if not outputs:
            continue
        given = holes[: len(values)], holes[len(values) :]
        recipe = Recipe.of(_pushed, *given, link=link, inputs=inputs, outputs=outputs)
        kinds = [task.outputs[k] for k in outputs]
        found = _derived(bind, recipe, operands, kinds, link.order + 1, params)
        for number, change in zip(outputs, found, strict=True):
            changes[number] = change
    return results, changes


def pull_back(bind: Bind, cotangents: Sequence[Any], *values: Any, **params: Any) -> list[Any]:
    link, batched, size = params["task"].links[0], params["batched"], params["size"]
    is_known = [not ad.is_undefined_primal(value) for value in values]
    inputs = tuple(k for k, known in enumerate(is_known) if not known)
    outputs = tuple(k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero)
    if not outputs:
        return [None] * len(values)
    shared = [k for k in inputs if size is not None and not batched[k]]
    kinds = [jax.typeof(v) if known else v.aval for v, known in zip(values, is_known, strict=True)]
    # `vmap` refuses operands that are sharded explicitly beside results that are not.
    is_explicit = any(kind.sharding.mesh.explicit_axes for kind in kinds)
    if sum(link.inputs[k].size for k in shared) > _MOST_SHARED_ENTRIES and not is_explicit:
        function = _of_some(on_batch(link, batched, size), values, inputs, outputs)
        pull = jax.linear_transpose(function, *(kinds[k] for k in inputs))
        found = pull([jnp.asarray(cotangents[k]) for k in outputs])
    else:
        operands = list(compress(zip(values, batched, strict=True), is_known))
        operands += [(cotangents[k], size is not None) for k in outputs]
        holes = map(Hole, range(len(operands)))
        given = [next(holes) if known else None for known in is_known], list(holes)
        recipe = Recipe.of(_pulled, *given, link=link, inputs=inputs, outputs=outputs)
        each = _derived(
            bind, recipe, operands, [link.inputs[k] for k in inputs], link.order, params
        )
        found = [_summed(part, batched[k], size) for k, part in zip(inputs, each, strict=True)]
    parts = iter(found)
    return [
        None if known else _sharded_as(next(parts), value.aval)
        for known, value in zip(is_known, values, strict=True)
    ]


def _summed(cotangents: Array, batched: Batched, size: Any) -> Array:
    """Over the problems that share each row."""
    if isinstance(batched, Repeated):
        return batched.summed(cotangents)
    return cotangents if batched or size is None else cotangents.sum(0)


def _sharded_as(value: Array, kind: Any) -> Array:
    is_explicit = kind.sharding.mesh.explicit_axes
    return jax.sharding.reshard(value, kind.sharding) if is_explicit else value
