"""JAX's default random numbers: Threefry-2x32 with 20 rounds (Salmon and others, 2011).

A key is one 64-bit integer, with its first word in the low half, as it lies in memory.
"""

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Position, raveled
from jaxcon.native.ir.nodes import Node
from jaxcon.native.rules.elementwise import entrywise
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Tensor

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _joined(low: Node, high: Node) -> Node:
    return low.astype(np.uint64) | (high.astype(np.uint64) << 32)


def _halves(value: Node) -> tuple[Node, Node]:
    return value.astype(np.uint32), (value.astype(np.uint64) >> 32).astype(np.uint32)


def _threefry(key: Node, counter: Node) -> tuple[Node, Node]:
    first, second = _halves(key)
    schedule, (low, high) = (first, second, first ^ second ^ _PARITY), _halves(counter)
    a, b = high + first, low + second
    for group in range(1, 6):
        for count in _ROTATIONS[(group - 1) % 2]:
            a += b
            b = a ^ ((b << count) | (b >> (32 - count)))
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def _counts_positions(equation: JaxprEqn) -> bool:
    with equation.ctx.manager:
        is_by_position = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return bool(is_by_position) and equation.params.get("num_streams", 1) == 1


@rule("random_bits", "random_split", covers=_counts_positions)
def _draw(builder: Builder, equation: JaxprEqn, keys: Tensor) -> Tensor:
    kind, rank = result_of(equation), len(keys.shape)

    def entry(position: Position) -> Node:
        counter = builder.integer(raveled(position[rank:], kind.shape[rank:]))
        a, b = _threefry(keys.at(position[:rank]), counter)
        if equation.primitive.name == "random_split":
            return _joined(a, b)
        return _joined(b, a) if equation.params["bit_width"] == 64 else (a ^ b).astype(kind.dtype)

    return builder.build(kind.shape, entry)


@rule("random_fold_in")
def _fold_in(builder: Builder, equation: JaxprEqn, keys: Tensor, data: Tensor) -> Tensor:
    def folded(key: Node, number: Node) -> Node:
        return _joined(*_threefry(key, number.astype(np.uint32)))

    return entrywise(builder, result_of(equation), folded, keys, data)


@rule("random_seed")
def _seed(builder: Builder, equation: JaxprEqn, seeds: Tensor) -> Tensor:
    def key(seed: Node) -> Node:
        return _joined(*_halves(seed.astype(f"u{seed.dtype.itemsize}"))[::-1])

    return entrywise(builder, result_of(equation), key, seeds)


@rule("random_wrap")
def _wrap(builder: Builder, equation: JaxprEqn, words: Tensor) -> Tensor:
    return builder.build(words.shape[:-1], lambda p: _joined(words.at((*p, 0)), words.at((*p, 1))))


@rule("random_unwrap")
def _unwrap(builder: Builder, equation: JaxprEqn, keys: Tensor) -> Tensor:
    def entry(position: Position) -> Node:
        return builder.integer(position[-1]).eq(0).where(*_halves(keys.at(position[:-1])))

    return builder.build((*keys.shape, 2), entry)
