"""Euclidean norms, whose kink at zero is a cone's tip and not a boundary between two pieces.

On a region, the square root of a sum of squares `s` is smoothed to `√(s + radius²)`. The search
shrinks the radius until it is within the tolerance. The large curvature then holds a solution at
the tip, as a constraint would.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxcon.arrays import Scalar, join, tiny

_KEEPING_SQUARES = {"reduce_sum", "add", "reshape", "squeeze", "broadcast_in_dim", "slice", "copy"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tip:
    """The decision for a norm: its value when recorded, and its smoothing radius when replayed."""

    length: Array


def is_root(equation: JaxprEqn) -> bool:
    name, last = equation.primitive.name, equation.invars[-1:]
    return name == "sqrt" or (name == "pow" and isinstance(last[0], Literal) and last[0].val == 0.5)


def gives_squares(equation: JaxprEqn, moving: Sequence[bool], squares: Sequence[bool]) -> bool:
    """Whether the result is a weighted sum of squares.

    `moving` marks the operands that depend on the variables, and `squares` those that are such
    sums.
    """
    name, atoms = equation.primitive.name, equation.invars
    if name in ("mul", "dot_general") and atoms[0] is atoms[1]:
        if name == "mul":
            return True
        (left, right), _ = equation.params["dimension_numbers"]
        return tuple(left) == tuple(right) and equation.outvars[0].aval.shape == ()  # type: ignore[attr-defined]
    if name in ("mul", "dot_general", "div"):
        return sum(moving) == 1 and (squares[0] or (squares[1] and name != "div"))
    if name == "integer_pow":
        return equation.params["y"] == 2
    return name == "square" or (name in _KEEPING_SQUARES and all(squares))


def lifted(squares: Array, tip: Tip) -> Array:
    return squares + tip.length**2 + tiny(squares) ** 0.5


def _is_tip(item: Any) -> bool:
    return isinstance(item, Tip)


def tips_among(decisions: Any) -> list[Array]:
    return [item.length for item in jax.tree.leaves(decisions, _is_tip) if _is_tip(item)]


def with_radii(decisions: Any, distant: Any, share: Scalar) -> Any:
    """`decisions`, with each norm's radius set to `share` times its value in `distant`."""

    def radius(here: Any, there: Any) -> Any:
        return Tip(share * jnp.nan_to_num(there.length)) if _is_tip(here) else here

    return jax.tree.map(radius, decisions, distant, is_leaf=_is_tip)


def nearest_tip(decisions: Any, distant: Any, dtype: Any) -> Scalar:
    """The least ratio of a norm's value in `decisions` to its value in `distant`."""
    here, there = (join(tips_among(some), dtype) for some in (decisions, distant))
    return jnp.min(jnp.where(there > 0, here / there, jnp.inf), initial=jnp.inf)
