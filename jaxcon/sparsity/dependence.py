"""Which inputs each entry of an array may depend on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from jaxcon.arrays import Shape

# Beyond this many entries in one intermediate pattern, or operations to find it, the problem counts
# as dense.
MOST_ENTRIES, _MOST_WORK = 30_000_000, 1_000_000_000


class TooDense(Exception):
    """Following the pattern further would cost more than it could save."""


@dataclass(frozen=True, eq=False)
class Known:
    """What is known of an array."""

    shape: Shape
    values: np.ndarray | None = None
    support: np.ndarray | None = None  # where it may be nonzero, if not everywhere
    inputs: Any = None  # a sparse matrix with a row for each entry, or None if it depends on none

    @staticmethod
    def constant(values: Any) -> "Known":
        array = np.asarray(values)
        return Known(array.shape, array)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    @property
    def nonzero(self) -> np.ndarray:
        if self.values is not None:
            return self.values != 0
        return np.ones(self.shape, bool) if self.support is None else self.support


def links(targets: np.ndarray, sources: np.ndarray, shape: tuple[int, int]) -> Any:
    if targets.size > MOST_ENTRIES:
        raise TooDense
    return scipy.sparse.csr_array(
        (np.ones(targets.size, bool), (targets.ravel(), sources.ravel())), shape
    )


def through(mapping: Any, inputs: Any) -> Any:
    """`mapping @ inputs`, after a look at how large that may be."""
    counts = mapping @ np.diff(inputs.indptr).astype(np.int64)
    if np.minimum(counts, inputs.shape[1]).sum() > MOST_ENTRIES or counts.sum() > _MOST_WORK:
        raise TooDense
    return mapping @ inputs


def stacked(parts: Sequence[Known]) -> Any:
    """The rows of all the parts, or None."""
    width = next((part.inputs.shape[1] for part in parts if part.inputs is not None), None)
    if width is None:
        return None
    rows = [
        scipy.sparse.csr_array((p.size, width), dtype=bool) if p.inputs is None else p.inputs
        for p in parts
    ]
    return rows[0] if len(rows) == 1 else scipy.sparse.vstack(rows, format="csr")


def linked(shape: Shape, targets: np.ndarray, sources: np.ndarray, parts: Sequence[Known]) -> Known:
    """Each target entry is a sum of its sources, which are numbered across all `parts`."""
    nonzero, size = np.concatenate([part.nonzero.ravel() for part in parts]), int(np.prod(shape))
    targets, sources = (array.ravel() for array in np.broadcast_arrays(targets, sources))
    kept = nonzero[sources]
    support, inputs = np.zeros(size, bool), stacked(parts)
    support[targets[kept]] = True
    if inputs is not None:
        inputs = through(links(targets[kept], sources[kept], (size, nonzero.size)), inputs)
    return Known(shape, None, support.reshape(shape), inputs)


def picked(sources: np.ndarray, parts: Sequence[Known]) -> Known:
    """Each entry is a copy of one source."""
    flat, inputs = sources.ravel(), stacked(parts)
    if inputs is not None:
        if np.diff(inputs.indptr)[flat].sum() > MOST_ENTRIES:
            raise TooDense
        inputs = inputs if np.array_equal(flat, np.arange(inputs.shape[0])) else inputs[flat]
    if all(part.values is not None for part in parts):
        return Known.constant(np.concatenate([np.ravel(part.values) for part in parts])[sources])  # type: ignore[arg-type]
    support = None
    if any(part.support is not None or part.values is not None for part in parts):
        support = np.concatenate([part.nonzero.ravel() for part in parts])[sources]
    return Known(sources.shape, None, support, inputs)


def spread(part: Known, shape: Shape) -> Known:
    return part if part.shape == shape else picked(np.broadcast_to(part.numbers, shape), [part])


def union(parts: Sequence[Known], support: np.ndarray | None = None) -> Known:
    """Of parts of one shape, on the `support`."""
    patterns = [part.inputs for part in parts if part.inputs is not None]
    inputs = sum(patterns[1:], patterns[0]) if patterns else None
    if support is not None and support.all():
        support = None
    if inputs is not None and support is not None:
        kept = np.flatnonzero(support)
        inputs = links(kept, kept, (support.size,) * 2) @ inputs
    return Known(parts[0].shape, None, support, inputs)


def summed(part: Known, axes: Sequence[int]) -> Known:
    """It keeps those axes, with length one."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(part.shape))
    return linked(shape, Known(shape).numbers, part.numbers, [part])


def mixed(part: Known, axes: Sequence[int]) -> Known:
    """Each entry may come from any along those axes."""
    return spread(summed(part, axes), part.shape)


def reshaped(part: Known, shape: Shape) -> Known:
    return picked(part.numbers.reshape(shape), [part])
