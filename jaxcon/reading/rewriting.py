"""The user's functions in forms that the solvers can differentiate, analyse and compile."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, frozen
from jaxcon.reading.backward_rules import with_backward_rules_transposed
from jaxcon.reading.derivatives import Room, with_all_modes
from jaxcon.reading.problem import Condition, Problem, read_problem
from jaxcon.reading.zeros import with_zeros_guarded
from jaxcon.staging.pairs import in_real_arithmetic
from jaxcon.status import constraint_name


def build_problem(fun: Any, start: PyTree, *args: Any, **kind: Any) -> Problem:
    """`read_problem` with both rewritings below, for callers that only examine a point."""
    problem = with_real_arithmetic(read_problem(fun, *args, **kind))
    return with_derivatives_completed(problem, start)


def with_real_arithmetic(problem: Problem) -> Problem:
    """`problem` with complex numbers as real pairs, or the same object if it has none."""
    example = problem.layout.example
    return problem.with_functions([in_real_arithmetic(f, example) for f in problem.functions])


def with_derivatives_completed(problem: Problem, start: PyTree) -> Problem:
    """`problem` with derivatives that work in both modes and are finite where data are zero.

    The same object is returned if JAX's own derivatives already do both.
    """
    layout, room = problem.layout, partial(_room, problem, start)
    guarded = [
        with_zeros_guarded(with_backward_rules_transposed(f, layout.example), layout.example)
        for f in problem.functions
    ]
    values = len(jax.tree.leaves(problem.objective.result[0]))
    numbers = [k for k, item in enumerate(problem.constraints) if isinstance(item, Condition)]
    completed = [with_all_modes(guarded[0], layout, room, "fun", values)] + [
        with_all_modes(f, layout, room, constraint_name(problem.names, number), len(f.outputs))
        for number, f in zip(numbers, guarded[1:], strict=True)
    ]
    problem = problem.with_functions(completed)
    if completed == guarded:
        return problem
    return replace(problem, structure=replace(problem.structure, is_noisy=True))


def _room(problem: Problem, start: PyTree) -> Room:
    lower, upper, layout = [], [], problem.layout
    for region, leaf in zip(problem.domain, jax.tree.leaves(start), strict=True):
        low, high = region.bounds(leaf) if region else (None, None)
        lower.append(jnp.full(leaf.shape, -np.inf if low is None else low))
        upper.append(jnp.full(leaf.shape, np.inf if high is None else high))
    sizes = jnp.abs(layout.ravel(start))
    return frozen(Room(jnp.where(sizes > 0, sizes, 1), layout.ravel(lower), layout.ravel(upper)))
