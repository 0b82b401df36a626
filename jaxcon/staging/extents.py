"""How much work an operation is."""

import math
from typing import Any

from jax.extend.core import JaxprEqn

from jaxcon.arrays import Shape
from jaxcon.staging.operations import CONTROL_FLOW, FACTORIZATIONS, REGROUPINGS, RESHAPES

_CONTROL = {*CONTROL_FLOW, "by_columns", "rank_one_loop"}
# These compute nothing themselves.
VIEWS = {*RESHAPES, *REGROUPINGS, *_CONTROL, "iota", "convert_element_type"}
# Up to this size a kernel writes a factorization out: its loops would be too short to get going.
WRITTEN_OUT_FACTOR = 16


def kinds_of(equation: JaxprEqn) -> list[Any]:
    return [atom.aval for atom in (*equation.invars, *equation.outvars)]


def extent_of(equation: JaxprEqn) -> Shape:
    """The shape of the loops that it takes."""
    name, kinds = equation.primitive.name, kinds_of(equation)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return (*kinds[-1].shape, *(kinds[0].shape[axis] for axis in summed))
    if name == "symmetric_product":
        return (*kinds[0].shape, -(-kinds[1].shape[0] // 2))
    shape = max((getattr(kind, "shape", ()) for kind in kinds), key=math.prod, default=())
    return (*shape, max(min(kinds[0].shape[-2:]) // 3, 1)) if name in FACTORIZATIONS else shape


def work_of(equation: JaxprEqn) -> int:
    return 0 if equation.primitive.name in VIEWS else math.prod(extent_of(equation))


def is_straight(equation: JaxprEqn) -> bool:
    """Whether it can be written out as pure arithmetic, with no loop of its own."""
    name = equation.primitive.name
    if name in ("dense_ldl", "unit_substitute"):
        return kinds_of(equation)[0].shape[0] <= WRITTEN_OUT_FACTOR
    loops = name in _CONTROL or name in FACTORIZATIONS or name in ("sort", "top_k", "polygamma")
    return not (loops or equation.effects)
