"""Whether a problem reads a table, at a place that depends on its variables."""

import jax
from jax.extend.core import JaxprEqn

from jaxcon.kinks.flow import Flow
from jaxcon.kinks.norms import tips_among
from jaxcon.kinks.regions import decisions_at
from jaxcon.reading.problem import Goal, Problem
from jaxcon.staging.code import Traced, nested_equations
from jaxcon.staging.operations import READS

# The size limits for a cell walk. Its steps are dense, and cost `variables²` for each wall.
_MOST_VARIABLES, _MOST_WALLS = 32, 400


def _reads_table(function: Traced, problem: Problem) -> bool:
    flow = Flow(function, problem.layout.example)

    def reads(equation: JaxprEqn, operands: list[int]) -> bool:
        """Whether `equation` reads at a variable index. Inside a loop, any read counts."""
        if equation.primitive.name in READS:
            return not flow.moving.isdisjoint(operands[1:])
        inner = (own.primitive.name for own in nested_equations([equation]))
        return not flow.moving.isdisjoint(operands) and any(name in READS for name in inner)

    return any(map(reads, flow.code.equations, flow.code.operands))  # type: ignore[arg-type]


def suits_a_walk(problem: Problem, walls: int = 0) -> bool:
    """Whether a walk from cell to cell applies: a small problem that reads a table.

    Cones, smoothing barriers and norms cannot be expressed as walls, so they rule the walk out.
    """
    layout, tips = problem.layout, []
    if layout.size > _MOST_VARIABLES or walls > _MOST_WALLS:
        return False
    if problem.goal is not Goal.OPTIMUM or any(c.cones for c in problem.conditions):
        return False
    if problem.smoothing is not None:
        return False
    if not any(_reads_table(function, problem) for function in problem.functions):
        return False
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    jax.eval_shape(lambda x: tips.append(bool(tips_among(decisions_at(problem, x)))), x)
    return not tips[0]
