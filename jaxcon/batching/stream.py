"""`jc.batch`: a batch of any size, streamed in chunks to every core or device."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import take_current_trace
from jax.sharding import Mesh

from jaxcon.arrays import PyTree, is_key, unmasked
from jaxcon.batching.devices import Placement, placement_for
from jaxcon.native.call import core_count
from jaxcon.native.runtime import watch_for_interrupts

# The largest chunk for one device, as (problems, bytes of input).
_CPU_CHUNK = (2**15, 2**26)
_ACCELERATOR_CHUNK = (2**20, 2**30)
# On a CPU a chunk is cut further to about this many bytes of input, but not below this many
# problems. What JAX computes around a solve, such as a fit's errors, can need 100 times the input.
_PREFERRED_BYTES, _ENOUGH_PROBLEMS = 2**21, 1024
_ALIGNMENT = 64
# Results of up to this size share one allocation, which then gets the system's large pages.
_SHARED_BYTES = 2**25


def batch(
    fn: Callable[..., PyTree],
    *,
    in_axes: Any = 0,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Callable[..., PyTree]:
    """Map a function over a batch of any size, in chunks, on all cores or devices.

    The result equals that of `jax.jit(jax.vmap(fn))`. But the batch is streamed from the host in
    chunks, so the working memory is bounded, and a new batch size usually reuses the compiled
    program. Keep the returned function, since it holds that program.

    Under an outer `jax.jit` or `jax.grad` the batch runs in one piece. To differentiate a large
    batch, put `jax.grad` inside `fn`.

    Args:
        fn: A function that solves one problem, or does anything else that JAX can trace.
        in_axes: The batch axis of each positional argument, as for `jax.vmap`. None shares an
            argument between all problems. Keyword arguments are mapped over their first axis.
        chunk_size: The number of problems in each compiled call. The default depends on the
            platform and the size of the inputs.
        mesh: A `jax.sharding.Mesh` over whose devices each chunk is split. They may belong to
            several processes. Inside `jax.set_mesh`, the default is that mesh.
        progress: Whether to show a progress bar.

    Returns:
        A function with the arguments of `fn`, whose results have a leading batch axis.

    Raises:
        ValueError: If `chunk_size` is not a positive integer or None.
        TypeError: If `mesh` is not a mesh or None.

    Examples:
        Project many numbers onto one interval:

        >>> import numpy as np
        >>> import jaxcon as jc
        >>> def project(target, limit):
        ...     return jc.minimize(lambda x: (x - target) ** 2, 0.0, domain=jc.Interval(0, limit))
        >>> project_all = jc.batch(project, in_axes=(0, None))
        >>> targets = np.linspace(-1, 2, 1000)
        >>> solutions = project_all(targets, 1.0)
        >>> print(np.allclose(solutions.x, targets.clip(0, 1), atol=1e-3))
        True
    """
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(
            f"chunk_size must be a positive integer or None, but it is {chunk_size!r}."
        )
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but it is {mesh!r}; see jax.make_mesh.")
    programs: dict[Any, _Program] = {}

    def batched(*args: PyTree, **kwargs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((args, kwargs))
        leaves = [unmasked(leaf, "An argument of jc.batch") for leaf in leaves]
        axes = _leaf_axes(in_axes, args) + [0] * len(jax.tree.leaves(kwargs))
        size = _batch_size(leaves, axes)
        leaves = [_batch_first(leaf, axis) for leaf, axis in zip(leaves, axes, strict=True)]
        mapped = tuple(axis is not None for axis in axes)
        weak = tuple(getattr(leaf, "weak_type", False) for leaf in leaves)
        is_streamed = not _is_being_transformed()
        placement = placement_for(mesh, is_streamed)
        if (key := (structure, mapped, weak, placement.mesh)) not in programs:
            programs[key] = _Program(fn, structure, mapped, weak, placement)
        if size == 0:
            return programs[key].vmapped(*leaves)
        if not is_streamed:
            return programs[key].in_one_piece(leaves, size)
        return programs[key].stream(leaves, size, chunk_size, progress)

    return batched


def _is_being_transformed() -> bool:
    """Whether a JAX trace is active. Concrete arguments prove nothing: `fn` may hold a tracer."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def _weakened(array: jax.Array) -> jax.Array:
    """Restore JAX's weak type, which is lost when an array passes through NumPy."""
    return lax.convert_element_type_p.bind(
        array, new_dtype=array.dtype, weak_type=True, sharding=None
    )


def _leaf_axes(in_axes: Any, args: tuple[PyTree, ...]) -> list[int | None]:
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        subtrees = structure.flatten_up_to(args)
    except ValueError as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not match the {len(args)} positional arguments. "
            "Give one axis for all, or a tuple with an entry for each."
        ) from error
    return [axis for axis, tree in zip(axes, subtrees, strict=True) for _ in jax.tree.leaves(tree)]


def _batch_size(leaves: Sequence[Any], axes: Sequence[int | None]) -> int:
    mapped = [(np.shape(leaf), a) for leaf, a in zip(leaves, axes, strict=True) if a is not None]
    sizes = {shape[a] if -len(shape) <= a < len(shape) else None for shape, a in mapped}
    size = sizes.pop() if len(sizes) == 1 else None
    if size is None:
        raise ValueError(
            "The arguments that in_axes maps must share one batch size, but their (shape, axis) "
            f"are {mapped}. Pass arrays, and use None in in_axes for a shared argument."
        )
    return size


def _batch_first(leaf: Any, axis: int | None) -> Any:
    if not axis:
        return leaf
    return (
        np.moveaxis(leaf, axis, 0) if isinstance(leaf, np.ndarray) else jnp.moveaxis(leaf, axis, 0)
    )


def _rows(array: Any, first: int, count: int) -> Any:
    """`count` rows from `first`. They wrap around at the end, so the padding is valid problems."""
    if first + count <= len(array):
        return array[first : first + count]
    return array[np.arange(first, first + count) % len(array)]


def _aligned_empty(kinds: Sequence[Any], rows: int) -> list[np.ndarray]:
    """Host memory that JAX can adopt without a copy."""
    sizes = [rows * math.prod(kind.shape[1:]) * kind.dtype.itemsize for kind in kinds]
    if sum(sizes) > _SHARED_BYTES and len(kinds) > 1:
        return [array for kind in kinds for array in _aligned_empty([kind], rows)]
    memory, arrays = np.empty(sum(sizes) + len(sizes) * _ALIGNMENT, np.uint8), []
    for kind, size in zip(kinds, sizes, strict=True):
        memory = memory[-memory.ctypes.data % _ALIGNMENT :]
        arrays.append(memory[:size].view(kind.dtype).reshape(rows, *kind.shape[1:]))
        memory = memory[size:]
    return arrays


class _Program:
    """`fn` compiled for one structure of arguments."""

    def __init__(
        self,
        fn: Callable[..., PyTree],
        structure: Any,
        mapped: tuple[bool, ...],
        weak: tuple[bool, ...],
        placement: Placement,
    ) -> None:
        def on_leaves(*leaves: Any) -> PyTree:
            args, kwargs = structure.unflatten(
                [_weakened(leaf) if w else leaf for leaf, w in zip(leaves, weak, strict=True)]
            )
            return fn(*args, **kwargs)

        self.mapped, self.placement = mapped, placement
        self.vmapped = jax.vmap(on_leaves, tuple(0 if m else None for m in mapped))
        self.jitted = jax.jit(placement.split(self.vmapped, mapped))
        self.chunk_sizes: set[int] = set()

    def _chunk(self, leaves: Sequence[Any], first: int, count: int) -> list[Any]:
        return [
            _rows(a, first, count) if m else a for a, m in zip(leaves, self.mapped, strict=True)
        ]

    def in_one_piece(self, leaves: Sequence[Any], size: int) -> PyTree:
        """Run the whole batch in one call, since traced values cannot be streamed from the host."""
        padded = -(-size // self.placement.devices) * self.placement.devices
        arrays = [jnp.asarray(leaf) for leaf in leaves]
        results = self.jitted(*self._chunk(arrays, 0, padded))
        return jax.tree.map(lambda leaf: leaf[:size], results)

    def _default_chunk_size(self, leaves: Sequence[Any], size: int, workers: int) -> int:
        most, memory = _CPU_CHUNK if self.placement.platform == "cpu" else _ACCELERATOR_CHUNK
        width = sum(8 * leaf.size // size for leaf, m in zip(leaves, self.mapped, strict=True) if m)
        if self.placement.platform == "cpu":
            most = min(most, max(_ENOUGH_PROBLEMS, _PREFERRED_BYTES // max(width, 1)))
        limit = max(1, min(most, memory // max(width, 1))) * self.placement.devices
        rounds = -(-size // (workers * limit))
        ideal = -(-size // (workers * rounds))
        # To save a compile, reuse an earlier chunk size unless it is far from the ideal one.
        near = [known for known in self.chunk_sizes if ideal / 64 <= known <= max(8 * ideal, 1024)]
        return min(near, key=lambda known: abs(math.log(known / ideal)), default=ideal)

    def stream(
        self, leaves: Sequence[Any], size: int, chunk_size: int | None, progress: bool
    ) -> PyTree:
        placement = self.placement
        workers = placement.workers(core_count())
        count = chunk_size or self._default_chunk_size(leaves, size, workers)
        count = -(-count // placement.devices) * placement.devices
        self.chunk_sizes.add(count)
        leaves = [
            placement.to_host(leaf) if m and not is_key(leaf) else leaf
            for leaf, m in zip(leaves, self.mapped, strict=True)
        ]
        leaves = [
            a if m else placement.put(a, False) for a, m in zip(leaves, self.mapped, strict=True)
        ]

        def inputs(first: int) -> list[Any]:
            pairs = zip(self._chunk(leaves, first, count), self.mapped, strict=True)
            return [placement.put(leaf, True) if m else leaf for leaf, m in pairs]

        # Compile on this thread, where the caller's JAX settings apply and errors belong.
        with placement.entered():
            traced = self.jitted.trace(*inputs(0))
            lowered = traced.lower()
            compiled = lowered.compile()
        watch_for_interrupts()
        shapes, structure = jax.tree.flatten(lowered.out_info)
        weak = [kind.weak_type for kind in traced.jaxpr.out_avals]
        stored = [jax.eval_shape(jax.random.key_data, s) if is_key(s) else s for s in shapes]
        outputs = _aligned_empty(stored, size)
        x64, bar_lock = jax.config.jax_enable_x64, threading.Lock()  # type: ignore[attr-defined]

        from tqdm import tqdm  # It is slow to import.

        with tqdm(total=size, unit=" problems", disable=not progress) as bar:

            def solve_chunk(first: int) -> None:
                kept = min(count, size - first)
                with jax.enable_x64(x64):
                    results = jax.tree.leaves(compiled(*inputs(first)))
                    for output, result in zip(outputs, results, strict=True):
                        result = jax.random.key_data(result) if is_key(result) else result
                        output[first : first + kept] = placement.to_host(result)[:kept]
                with bar_lock:
                    bar.update(kept)

            _run_in_threads(solve_chunk, range(0, size, count), workers)

        arrays = jax.device_put(outputs, may_alias=True)
        return structure.unflatten(map(_restore, arrays, shapes, weak))


def _restore(array: jax.Array, shape: Any, is_weak: bool) -> jax.Array:
    if is_key(shape):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(jnp.zeros((), shape.dtype)))
    return _weakened(array) if is_weak else array


def _run_in_threads(task: Callable[[int], None], items: range, workers: int) -> None:
    """Run the tasks in order. On an error or Ctrl-C those under way finish and no more start."""
    workers = min(workers, len(items))
    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxcon-batch")
    pending: deque[Future[None]] = deque()
    all_started = threading.Event()
    try:
        # The executor loses a thread if Ctrl-C interrupts its start, so start all before any work.
        for _ in range(workers):
            pool.submit(all_started.wait)
        all_started.set()
        for item in items:
            pending.append(pool.submit(task, item))
            if len(pending) > 2 * workers:
                pending.popleft().result()
        for future in pending:
            future.result()
    finally:
        all_started.set()
        pool.shutdown(cancel_futures=True)
