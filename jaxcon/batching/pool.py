"""Loops and functions that `jax.vmap` runs on a pool of lanes.

A lane holds one problem at a time, and takes the next one of the batch when it finishes. Each call
is one JAX primitive, whose batching rule flattens nested `vmap`s into a single batch. Only when it
is lowered does it become a native kernel or plain JAX.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxcon.arrays import PyTree, library_settings
from jaxcon.batching import derivatives, trust
from jaxcon.batching.devices import may_be_sharded, partitioning_marker, shard_by_shard
from jaxcon.batching.plain import plain_call
from jaxcon.batching.routes import (
    Route,
    choose_cuda_route,
    choose_route,
    current_choice,
    fall_back,
    lone_route,
)
from jaxcon.native.call import native_call
from jaxcon.native.cuda import cuda_call
from jaxcon.native.device_costs import missing_device_rule
from jaxcon.native.runtime import register_if_possible
from jaxcon.staging.code import nested_equations
from jaxcon.staging.links import Link, Work
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.repeats import Batched, merged, with_copies
from jaxcon.staging.task import Chain, Task

_pooled = Primitive("jaxcon_pooled")
_pooled.multiple_results = True


class _Noted(str):
    """A backend's name. `routes` uses the object's identity to find the calls of one solve."""

    task: Task
    route: Route  # of a batch on a CPU
    method: str


_noted_routes: ContextVar[list[_Noted] | None] = ContextVar("noted_routes", default=None)


def pooled_aside(recipe: Recipe) -> PyTree:
    """`pooled` for a small computation that accompanies a solve. `routes` does not list it."""
    task, operands = Task.of(recipe)
    return _call(task, operands, _choice_aside(task, current_choice()))


def _choice_aside(task: Task, choice: str) -> str:
    is_native = choose_route(task, "xla" if choice == "xla" else "auto").name == "native"
    if not is_native:
        return "xla"
    return "auto" if missing_device_rule(task) else choice  # On a GPU, "auto" falls back to XLA.


def pooled_with_derivatives(recipe: Recipe) -> PyTree:
    """`recipe()` as a pooled call whose derivatives are pooled calls too.

    Its result must have the form that the `derivatives` module describes.
    """
    link, operands = Link.untraced(recipe, order=0)
    is_shown = _noted_routes.get() is not None
    if is_shown or current_choice() == "xla" or not link.is_deferred or link.signature.has_effects:
        return recipe()
    return _call(Task.alone(link), operands, current_choice())


def routes(fn: Callable[..., Any], *args: PyTree, **kwargs: PyTree) -> list[Route]:
    """Report how each solve in a function would be compiled, and why.

    `fn` is only traced, so nothing is compiled or solved, apart from the self-check of native
    kernels on a GPU.

    Args:
        fn: A function that calls jaxcon's solvers, possibly under `jit`, `vmap` or `grad`.
        args: Positional arguments for `fn`.
        kwargs: Keyword arguments for `fn`.

    Returns:
        A list with a :class:`~jaxcon.Route` for each solve in `fn(*args, **kwargs)`, and one for
        each solve's derivative if that is taken.

    Examples:
        >>> import jaxcon as jc
        >>> def project(target):
        ...     return jc.minimize(lambda x: (x - target) ** 2, 0.5, domain=jc.Interval(0, 1))
        >>> [route.name for route in jc.routes(project, 2.0)]
        ['native']
    """
    noted: list[_Noted] = []
    token = _noted_routes.set(noted)
    try:
        with _fresh_traces(object()):
            traced = jax.make_jaxpr(lambda: fn(*args, **kwargs) is None)()
    finally:
        _noted_routes.reset(token)
    calls = [e.params for e in nested_equations(traced.eqns) if e.primitive is _pooled]
    largest = max((p["size"] or 1 for p in calls if isinstance(p["size"], int)), default=1)
    found = []
    for note in noted:
        # A jitted function is traced once, and may be called for batches of several sizes.
        own = [(p["task"], p["size"]) for p in calls if p["choice"] is note]
        own = own or [(note.task, largest)]  # It is inside another solve, or has effects.
        for name, reason in dict.fromkeys(_final_route(note, *call) for call in own):
            found.append(Route(name, reason + (note.method and f"; {note.method}")))
    return found


def _final_route(note: _Noted, task: Task, size: Any) -> Route:
    platform = jax.default_backend()
    if platform == "cpu" or note.route.name == "xla":
        return (note.route.name == "native" and lone_route(task, size, note)) or note.route
    if not trust.has_gpu():
        return Route("xla", f"no kernel for this {platform} can run it")
    return choose_cuda_route(task, size or 1, note)


# A new value here keeps `jit` from reusing a trace, in which no route would be noted.
_fresh_traces = jax.make_user_context(None)


def noted_choice(task: Task, method: str = "") -> str:
    """The backend that the task will be lowered with. Each call adds one entry to `routes`."""
    route, noted = choose_route(task, current_choice()), _noted_routes.get()
    choice = current_choice() if route.name == "native" else "xla"
    if noted is None:
        return choice
    note = _Noted(choice)
    note.task, note.route, note.method = task, route, method
    noted.append(note)
    return note


def pooled(work: Work | Chain, choice: str | None = None) -> PyTree:
    """Run `work` as one pooled call. The result cannot be differentiated."""
    task, operands = Task.of(work)
    return _call(task, operands, choice or noted_choice(task))


def _call(task: Task, operands: Sequence[Any], choice: str) -> PyTree:
    if task.has_effects:
        return task(operands)  # JAX must see callbacks and collectives, to order and batch them.
    results = _pooled.bind(
        *operands,
        task=task,
        batched=(False,) * len(operands),
        size=None,
        choice=choice,
        partitioned=partitioning_marker(),
    )
    return task.structure.unflatten(results)


@_pooled.def_impl
def _eagerly(*values: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(partial(_pooled.bind, **params))(*values)


@_pooled.def_abstract_eval
def _result_types(
    *kinds: Any, task: Task, batched: Sequence[Batched], size: int | None, **_: Any
) -> list[Any]:
    """On a mesh with explicit axes, the results are sharded like the inputs' batch axis."""
    mesh = next((kind.sharding.mesh for kind in kinds if kind.sharding.mesh.explicit_axes), None)
    axes = [kind.sharding.spec[0] for kind, own in zip(kinds, batched, strict=True) if own is True]
    sharding = mesh and NamedSharding(mesh, PartitionSpec(*list(filter(None, axes))[:1]))
    return [jax.core.ShapedArray(k.shape, k.dtype, sharding=sharding) for k in task.results(size)]


def _merge_axes(
    values: Sequence[Array],
    axes: Sequence[int | None],
    *,
    batched: Sequence[Batched],
    size: int | None,
    **params: Any,
) -> tuple[list[Array], list[int]]:
    outer = next(v.shape[axis] for v, axis in zip(values, axes, strict=True) if axis is not None)
    sizes = (outer,) if size is None else (outer, size)
    flat = [merged(*operand, outer, size) for operand in zip(values, axes, batched, strict=True)]
    operands, either = zip(*flat, strict=True)
    results = _pooled.bind(*operands, batched=either, size=math.prod(sizes), **params)
    shaped = [leaf.reshape(*sizes, *leaf.shape[1:]) for leaf in results]
    return shaped, [0] * len(results)


def _kernel_builder(platform: str, task: Task, size: Any, choice: str, for_export: bool) -> Any:
    """The function that builds this platform's kernel, or None for the XLA route."""
    if choice == "xla" or not isinstance(size, int | None):
        return None
    if platform == "cuda" and (choice == "native" or not for_export):
        route = choose_cuda_route(task, size or 1, choice)
        return cuda_call if route.name == "native" else None
    is_native = platform == "cpu" and not (for_export or lone_route(task, size, choice))
    return native_call if is_native else None


def _lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    task, batched, size, choice = (params[key] for key in ("task", "batched", "size", "choice"))
    for_export = context.module_context.lowering_parameters.for_export
    has_rows = tuple(map(bool, batched))
    if is_derivative := task.links[0].order is not None:
        choice = _choice_aside(task, choice)
        # A derivative in plain JAX needs no pool or partitioning: the calls in it have their own.
        call = derivatives.on_batch(task.links[0], batched, size)
    else:
        call = with_copies(plain_call(task, has_rows, size, platform == "cpu"), batched, size)
    build = _kernel_builder(platform, task, size, choice, for_export)
    may_divide = isinstance(size, int) and not for_export and (build or not is_derivative)
    if size == 0:
        call = lambda *_: [jnp.zeros(kind.shape, kind.dtype) for kind in context.avals_out]  # noqa: E731
    elif may_divide and may_be_sharded(context, build):
        solve = partial(_pooled.bind, **params | {"batched": has_rows})
        sharded = shard_by_shard(solve, has_rows, task, size, choice, platform)
        call = with_copies(sharded, batched, size)
    elif build:
        try:
            with library_settings():
                call = build(task, batched, size)
        except Exception as error:
            fall_back(error, choice)
    # Drop the shardings, since the code was traced for one problem and its types have none.
    plain = [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in context.avals_in]
    context = context.replace(avals_in=plain)
    return mlir.lower_fun(library_settings()(call), multiple_results=True)(context, *operands)


register_if_possible()
batching.primitive_batchers[_pooled] = _merge_axes
ad.primitive_jvps[_pooled] = partial(derivatives.push_forward, _pooled.bind)
ad.primitive_transposes[_pooled] = partial(derivatives.pull_back, _pooled.bind)
mlir.register_lowering(_pooled, partial(_lower, "other"))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_pooled, partial(_lower, _platform), platform=_platform)
