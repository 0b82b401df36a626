"""Restates a problem that rolls out its states by `scan`, with the states as variables.

The user's variables come before the states, and the rows of the dynamics come before the user's
rows. Both forms have the same solutions, but each derivative of the restated one involves only one
stage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Matrix, PyTree, Vector, is_traced, join, library_settings, split
from jaxcon.reading.problem import Condition, Problem
from jaxcon.reading.variables import Layout
from jaxcon.staging.calls import called, scan_counts
from jaxcon.staging.code import Code, Traced, bind, interpreted
from jaxcon.staging.fingerprint import Identity
from jaxcon.staging.operations import PLAIN_CALLS
from jaxcon.staging.recurrences import Recurrence, Recurrences, Role
from jaxcon.standard_form.program import Program


@dataclass(frozen=True)
class Rollouts:
    recurrences: Recurrences
    sparsity: Any = None  # of the restated problem, if a Riccati sweep is worthwhile
    obstacle: str | None = None  # otherwise, the reason why it is not

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each scan's array of states."""
        known = {own.number: own.shape for found in self.recurrences for own in found if own}
        return [known[number] for number in range(len(known))]


class _Scan:
    """One scan, with its iterations in the order in which they run."""

    def __init__(self, equation: JaxprEqn, operands: list[Any], recurrence: Recurrence) -> None:
        (first, count), self.body = scan_counts(equation), equation.params["jaxpr"]
        self.recurrence, self.roles, self.reverse = (
            recurrence,
            recurrence.roles,
            equation.params["reverse"],
        )
        self.constants, self.first = operands[:first], operands[first : first + count]
        self.first = list(map(jnp.asarray, self.first))
        self.rows = list(map(self._in_order, operands[first + count :]))
        self.clocks = self._clocks()

    def _in_order(self, stacked: Array) -> Array:
        return stacked[::-1] if self.reverse else stacked

    def _of(self, role: Role, values: Sequence[Any]) -> list[Any]:
        return [value for value, own in zip(values, self.roles, strict=False) if own is role]

    def _joined(self, carry: Sequence[Array]) -> Vector:
        states = list(map(jnp.asarray, self._of(Role.STATE, carry)))
        return join(states, jnp.result_type(states[0]))

    def _parts(self, state: Vector) -> list[Array]:
        return split(state, [first.shape for first in self._of(Role.STATE, self.first)])

    def _inputs(self, state: Vector, clocks: list[Array], row: list[Array]) -> list[Any]:
        """The inputs of the scan's body for one iteration, with each running total set to zero."""
        totals = map(jnp.zeros_like, self._of(Role.TOTAL, self.first))
        given: dict[Role, Iterator[Array]] = {
            Role.STATE: iter(self._parts(state)),
            Role.CLOCK: iter(clocks),
            Role.TOTAL: totals,
            Role.UNUSED: iter(self._of(Role.UNUSED, self.first)),
        }
        return [*self.constants, *(next(given[role]) for role in self.roles), *row]

    def _clocks(self) -> list[Array]:
        """The clocks' values before each iteration.

        They get a scan of their own, so that analyses see that they do not depend on the variables.
        """
        first = self._of(Role.CLOCK, self.first)
        if not first:
            return []

        def ticked(clocks: list[Array], row: list[Array]) -> list[Array]:
            inputs = self._inputs(self._joined(self.first), clocks, row)
            pairs = zip(inputs, self.recurrence.varies, strict=True)
            still = [jnp.zeros_like(value) if varies else value for value, varies in pairs]
            return self._of(Role.CLOCK, interpreted(self.body, still, bind))

        pairs = zip(self.rows[::-1], self.recurrence.varies[::-1], strict=False)
        rows = [jnp.zeros_like(row) if varies else row for row, varies in pairs][::-1]
        tick = Traced.of(ticked, first, [row[0] for row in rows])
        return lax.scan(
            lambda now, row: (tick(now, row), now), first, rows, self.recurrence.shape[0]
        )[1]

    def _advanced(self, state: Vector, clocks: list[Array], row: list[Array]) -> Vector:
        return self._joined(interpreted(self.body, self._inputs(state, clocks, row), bind))

    def _before(self, states: Matrix) -> Matrix:
        return jnp.concatenate([self._joined(self.first)[None], states[:-1]])

    def rolled_out(self, defects: Matrix) -> Matrix:
        def trip(state: Vector, given: PyTree) -> tuple[Vector, Vector]:
            state = self._advanced(state, *given[:2]) + given[2]
            return state, state

        return lax.scan(trip, self._joined(self.first), (self.clocks, self.rows, defects))[1]

    def held(self) -> Matrix:
        return jnp.broadcast_to(self._joined(self.first), self.recurrence.shape)

    def defects(self, states: Matrix) -> Matrix:
        return states - jax.vmap(self._advanced)(self._before(states), self.clocks, self.rows)

    def results(self, states: Matrix) -> list[Array]:
        """The scan's outputs, given all its states.

        Wherever the body uses the new state that it has computed, the given state is substituted.
        """
        code, constants = Code.of(self.body)
        outputs = self._of(Role.STATE, getattr(self.body, "jaxpr", self.body).outvars)

        def trip(before: Vector, after: Vector, clocks: list[Array], row: list[Array]) -> list[Any]:
            own = dict(zip(map(id, outputs), self._parts(after), strict=True))

            def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
                pairs = zip(equation.outvars, bind(equation, operands), strict=True)
                return [own.get(id(variable), value) for variable, value in pairs]

            return code.run([*constants, *self._inputs(before, clocks, row)], apply)

        stacked = jax.vmap(trip)(self._before(states), states, self.clocks, self.rows)
        lasts = iter(self._parts(states[-1]))
        carry = [
            next(lasts)
            if role is Role.STATE
            else first + own.sum(0, dtype=first.dtype)
            if role is Role.TOTAL
            else own[-1]
            for role, first, own in zip(self.roles, self.first, stacked, strict=False)
        ]
        return [*carry, *map(self._in_order, stacked[len(carry) :])]


def _run(problem: Problem, number: int, x: PyTree, states_of: Any) -> PyTree:
    """Evaluate `problem.functions[number]`, taking each `_Scan`'s states from `states_of`."""
    function = problem.functions[number]
    recurrences = iter(problem.structure.rollouts.recurrences[number])

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in PLAIN_CALLS:
            return interpreted(*called(equation, operands), apply)
        if equation.primitive.name == "scan" and (recurrence := next(recurrences)):
            scan = _Scan(equation, operands, recurrence)
            return scan.results(states_of(scan))
        return bind(equation, operands)

    results = function.code.run([*function.constants, *jax.tree.leaves(x)], apply)
    return function.structure.unflatten(list(map(jnp.asarray, results)))


def _each_once(problem: Problem, x: PyTree, visit: Any) -> None:
    """Call `visit` once for each distinct recurrence. It takes a `_Scan` and returns its states."""
    states: dict[int, Matrix] = {}

    def states_of(scan: _Scan) -> Matrix:
        if scan.recurrence.number not in states:
            states[scan.recurrence.number] = visit(scan)
        return states[scan.recurrence.number]

    for number, recurrences in enumerate(problem.structure.rollouts.recurrences):
        if any(own and own.number not in states for own in recurrences):
            _run(problem, number, x, states_of)


def _value(problem: Problem, both: PyTree, number: int) -> PyTree:
    found = _run(problem, number, both[0], lambda scan: both[1][scan.recurrence.number])
    return found if number else (found[0], None)


def _defects(problem: Problem, both: PyTree) -> list[Matrix]:
    found = []

    def visit(scan: _Scan) -> Matrix:
        found.append(scan.defects(both[1][scan.recurrence.number]))
        return both[1][scan.recurrence.number]

    _each_once(problem, both[0], visit)
    return found


def _traced(problem: Problem, layout: Layout) -> list[Traced]:
    """The traced defects, followed by the restated functions. They are cached on the code."""
    constants, structure = jax.tree.flatten(problem.functions)
    key = _traced, tuple(Identity(f.code) for f in problem.functions), problem.structure.rollouts
    notes = problem.objective.code.notes

    def trace(function: Any) -> Traced:
        def call(constants: list[Any], both: PyTree) -> PyTree:
            return function(problem.with_functions(structure.unflatten(constants)), both)

        return Traced.of(call, constants, layout.example)

    if (found := notes.get(key)) is None:
        values = (partial(_value, number=k) for k in range(len(problem.functions)))
        found = list(map(trace, (_defects, *values)))
        if not is_traced(found):
            notes[key] = found
    return [replace(own, constants=[*own.constants, *constants]) for own in found]


@library_settings()
def restated(problem: Problem) -> Problem:
    """`problem` with its states as variables, and its dynamics as the first constraint.

    The structure has the new sparsity, but still the original problem's polynomial degrees.
    """
    rollouts, dtype = problem.structure.rollouts, problem.layout.dtype
    extra = [jax.ShapeDtypeStruct(shape, dtype) for shape in rollouts.shapes]
    layout, free = Layout.of((problem.layout.example, extra), dtype), [None] * len(extra)
    defects, *functions = _traced(problem, layout)
    own = problem.with_functions(functions)
    dynamics = Condition(defects, [(0.0, 0.0)] * len(extra), (True,) * len(extra))
    others = [item if isinstance(item, Condition) else [*item, *free] for item in own.constraints]
    structure = replace(problem.structure, sparsity=rollouts.sparsity, rollouts=None)
    given: Any = {"domain": [*problem.domain, *free], "layout": layout, "structure": structure}
    return replace(own, constraints=[dynamics, *others], **given)


def held_point(plain: Program, x: Vector) -> Vector:
    """The restated problem's point for `x`, with every state kept at its initial value."""
    found = [x]

    def visit(scan: _Scan) -> Matrix:
        found.append(scan.held())
        return found[-1]

    _each_once(plain.source, plain.layout.leaves(x), visit)
    return join(found, x.dtype)


def restated_point(plain: Program, other: Program, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The restated problem's point and multipliers for `x` and `y`.

    The states are rolled out from `x`, and the costates make the Lagrangian stationary in them.
    """
    shapes = plain.structure.rollouts.shapes

    def with_states(defects: list[Matrix]) -> Vector:
        found = [x]

        def visit(scan: _Scan) -> Matrix:
            found.append(scan.rolled_out(defects[scan.recurrence.number]))
            return found[-1]

        _each_once(plain.source, plain.layout.leaves(x), visit)
        return join(found, x.dtype)

    both, pull = jax.vjp(with_states, [jnp.zeros(shape, x.dtype) for shape in shapes])
    count = other.size - plain.size
    slopes = jax.grad(lambda z: other.value(z) - (y @ other.rows(z)[count:] if y.size else 0))(both)
    return both, join([*pull(slopes)[0], y], x.dtype)
