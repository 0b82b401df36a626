"""Array indices as sums of multiples of counters, so that their range is known while compiling."""

from typing import TypeAlias

import numpy as np

from jaxcon.native.ir.nodes import INDEX, Node


class Affine:
    """`offset + Σ step · node`, where each node lies between zero and its top."""

    __slots__ = ("offset", "terms")

    def __init__(self, offset: int, terms: dict[Node, tuple[int, int]]) -> None:
        self.offset, self.terms = offset, terms  # node: (step, top)

    def __add__(self, other: "Index") -> "Index":
        if not isinstance(other, Affine):
            return Affine(self.offset + other, self.terms)
        terms = dict(self.terms)
        for node, (step, top) in other.terms.items():
            terms[node] = step + terms.get(node, (0, 0))[0], top
        return _affine(self.offset + other.offset, terms)

    __radd__ = __add__

    def __mul__(self, factor: int) -> "Index":
        terms = {node: (step * factor, top) for node, (step, top) in self.terms.items()}
        return _affine(self.offset * factor, terms)

    __rmul__ = __mul__

    def __sub__(self, other: "Index") -> "Index":
        return self + other * -1

    def __rsub__(self, other: int) -> "Index":
        return self * -1 + other

    def __divmod__(self, divisor: int) -> tuple["Index", "Index"]:
        """Of an index that is not negative."""
        whole = {n: (s // divisor, t) for n, (s, t) in self.terms.items() if s % divisor == 0}
        rest = _affine(self.offset, {n: st for n, st in self.terms.items() if n not in whole})
        low, high = span(rest)
        if low // divisor == high // divisor:
            return _affine(low // divisor, whole), rest - low // divisor * divisor
        value = self.node()
        quotient = bounded(value / divisor, span(self)[1] // divisor)
        return quotient, bounded(value % divisor, divisor - 1)

    def moving_part(self) -> Node:
        """All but the offset, with outer counters added first so that their sum leaves the loop."""
        nodes = sorted(self.terms, key=lambda node: (node.block.depth, node.serial))
        total = nodes[0] * self.terms[nodes[0]][0]
        for node in nodes[1:]:
            total += node * self.terms[node][0]
        return total

    def node(self) -> Node:
        return self.moving_part() + self.offset


Index: TypeAlias = int | Affine
Position: TypeAlias = tuple[Index, ...]


def _affine(offset: int, terms: dict[Node, tuple[int, int]]) -> Index:
    terms = {node: term for node, term in terms.items() if term[0]}
    return Affine(offset, terms) if terms else offset


def bounded(node: Node, top: int) -> Index:
    """A node that is known to lie between zero and `top`."""
    if node.op == "constant":
        return int(node.detail)
    return Affine(0, {node.astype(INDEX): (1, top)}) if top else 0


def clamped(value: Node | Index, top: int) -> Index:
    """The nearest index between zero and `top`."""
    if isinstance(value, int):
        return min(max(value, 0), top)
    if isinstance(value, Affine):
        low, high = span(value)
        if low >= 0 and high <= top:
            return value
        value = value.node()
    if value.dtype.kind == "u":
        return bounded(value.astype("uint64").min(top), top)
    return bounded(value.astype(INDEX).max(0).min(top), top)


def span(index: Index) -> tuple[int, int]:
    """Its least and greatest values."""
    if isinstance(index, int):
        return index, index
    reaches = [step * top for step, top in index.terms.values()]
    return (
        index.offset + sum(reach for reach in reaches if reach < 0),
        index.offset + sum(reach for reach in reaches if reach > 0),
    )


def reachable(index: Index) -> np.ndarray:
    """Every value that it can have, and perhaps others between them."""
    low, high = span(index)
    found = np.array([low])
    for step, top in index.terms.values() if isinstance(index, Affine) else ():
        if found.size * top > high - low:
            return np.arange(low, high + 1)
        found = np.add.outer(found, abs(step) * np.arange(top + 1)).ravel()
    return found


def address(index: Index) -> tuple[Node | None, int]:
    return (None, index) if isinstance(index, int) else (index.moving_part(), index.offset)


def raveled(position: Position, shape: tuple[int, ...]) -> Index:
    flat: Index = 0
    for index, size in zip(position, shape, strict=True):
        flat = flat * size + index
    return flat


def unraveled(flat: Index, shape: tuple[int, ...]) -> Position:
    position = []
    for size in reversed(shape[1:]):
        flat, index = divmod(flat, size)
        position.append(index)
    return (flat, *reversed(position)) if shape else ()
