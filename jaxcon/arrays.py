"""Array types and the small helpers that every layer shares."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, " size"]
Mask: TypeAlias = Bool[Array, " size"]
Matrix: TypeAlias = Float[Array, "rows columns"]
PyTree: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

T = TypeVar("T")

# A computed sum is taken to be in error by up to `ROUNDINGS * eps` times the size of its terms.
ROUNDINGS = 16
MASK_ADVICE = (
    "A mask is honoured only in the data that curve_fit is given. Use .filled(value), or for a "
    "batch of fits .filled(np.nan) and nan_policy='omit'."
)


@contextmanager
def library_settings() -> Iterator[None]:
    """Trace with full-precision products and NumPy's promotion, whatever the caller has set."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def distinct_tracers(tree: PyTree) -> list[Any]:
    return list({id(leaf): leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)}.values())


def is_real(kind: Any) -> bool:
    """Whether an array or its type has a real floating dtype. Safe to call on a random key."""
    return jnp.issubdtype(kind.dtype, jnp.floating)


def is_inexact(kind: Any) -> bool:
    """Whether an array or its type has a real or complex floating dtype."""
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jnp.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def has_masked_entries(value: Any) -> bool:
    """Whether an array, or any in a list, has masked entries. NumPy drops masks silently."""
    if isinstance(value, list | tuple):
        return any(map(has_masked_entries, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def unmasked(value: Any, name: str) -> Any:
    """`value` without its mask. Raises if an entry is masked, as none can be left out here."""
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries. {MASK_ADVICE}")
    return value.data if isinstance(value, np.ma.MaskedArray) else value


def as_floating(value: Any) -> Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_parameter(value: Any, name: str) -> Any:
    """A floating array. Concrete values stay in NumPy, so they can still be checked under jit."""
    if is_traced(value):
        return as_floating(value)
    value = unmasked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "cSU":
            return array if array.dtype == np.float32 else array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a real number or array, but it is {value!r}.")


def broadcasts_to(given: Shape, shape: Shape) -> bool:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    return len(given) <= len(shape) and all(a in (1, b) for a, b in pairs)


def eps(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def sqrt_eps(array: Any) -> float:
    """`√eps`: a relative error with half the digits left, as after squaring or a cancellation."""
    return eps(array) ** 0.5


def tiny(array: Any) -> float:
    """A guard for denominators, with room to be multiplied without underflow."""
    return float(jnp.finfo(array.dtype).tiny) ** 0.8


def largest(values: Array) -> Scalar:
    """The maximum norm, which is zero for an empty array."""
    return jnp.max(jnp.abs(values)) if values.size else jnp.zeros((), values.dtype)


def largest_in(tree: PyTree, dtype: Any) -> Scalar:
    return largest(join(jax.tree.leaves(tree), dtype))


def all_finite(*arrays: Array) -> Flag:
    return jnp.isfinite(sum(jnp.sum(array - array) for array in arrays))


def join(parts: Sequence[Array], dtype: Any) -> Vector:
    """The entries of all `parts` as one vector, which may be empty."""
    flat = [jnp.ravel(part).astype(dtype) for part in parts if part.size]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype)


def split(vector: Vector, shapes: Sequence[Shape]) -> list[Array]:
    """Undo `join`."""
    parts, start = [], 0
    for shape in shapes:
        size = math.prod(shape)
        # Never an empty slice: XLA miscompiles one taken from a concatenation.
        part = vector[start : start + size] if size else jnp.zeros(0, vector.dtype)
        parts.append(part.reshape(shape))
        start += size
    return parts


def choose(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` over matching pytrees, passing shared leaves through."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def repeated(times: int, step: Callable[[Any, T], T], start: T) -> T:
    first = jnp.int32(0), start
    return jax.lax.while_loop(lambda s: s[0] < times, lambda s: (s[0] + 1, step(*s)), first)[1]


def when(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, as a loop of at most one trip: `vmap` then skips it if no problem needs it."""
    done = jnp.asarray(False)
    return jax.lax.while_loop(lambda s: s[0], lambda _: (done, compute()), (needed, otherwise))[1]


def zeros_like_tree(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves concrete values concrete, and repeated tracers identical."""
    still = {id(leaf): jax.lax.stop_gradient(leaf) for leaf in distinct_tracers(tree)}
    return jax.tree.map(lambda leaf: still.get(id(leaf), leaf), tree)


def probe(size: int, dtype: Any, seed: int = 0) -> Vector:
    """A fixed pseudo-random vector, which no symmetry of a problem is likely to preserve."""
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.choice([-1.0, 1.0], size) * rng.uniform(0.5, 1.0, size), dtype)
