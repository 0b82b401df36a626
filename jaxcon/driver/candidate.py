"""A solver's result while it is mapped back through the reductions, before it is certified."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Scalar, frozen, join, largest
from jaxcon.driver.loop import Outcome, as_shown
from jaxcon.reading.problem import Goal
from jaxcon.sensitivity.implicit import Answer
from jaxcon.solution import History, Multipliers, Residuals
from jaxcon.standard_form.models import first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import Fault
from jaxcon.verdict.kkt import allowed_violations

# A rewritten function may differ from the user's by this multiple of the verdict's tolerance, since
# the errors of several auxiliary rows add up in it.
_REWRITING_SLACK = 10


class Margins(NamedTuple):
    """How far the user's objective and violations may differ from the rewritten problem's."""

    fun: Scalar
    violations: Multipliers  # the violation allowed in each row, shaped like the multipliers

    @staticmethod
    def at(program: Program, outcome: Outcome) -> "Margins":
        x = program.confine(outcome.iterate.x)
        model, sizes, tol = first_order(program, x), program.sizes(x, outcome.floor), program.tol
        changes = program.cones.levelled(model.row_scales(sizes) + jnp.abs(model.rows))
        allowed = _REWRITING_SLACK * allowed_violations(changes, changes, tol)
        violations = program.violations(model.rows)
        # An auxiliary variable may lie this far below the kink that it replaces, whatever its size.
        shortfall = jnp.full_like(x, _REWRITING_SLACK * jnp.minimum(largest(violations), tol))
        allowed += violations + model.row_scales(shortfall)
        terms = jnp.abs(model.fun) + objective_unit(model, sizes)
        fun = _REWRITING_SLACK * tol * terms + jnp.abs(model.gradient) @ shortfall
        return Margins(fun, program.places.pack(0 * x, allowed))

    def of_first(self, count: int) -> "Margins":
        """The margins of the first `count` constraints, without those that a search has added."""
        own = self.violations._replace(constraints=self.violations.constraints[:count])
        return self._replace(violations=own)


class Candidate(NamedTuple):
    """A result in the variables and constraints of one problem, with the user's signs."""

    x: PyTree
    fun: Scalar
    multipliers: Multipliers
    residuals: Residuals
    status: Array
    steps: Array
    history: History | None
    fault: Fault  # its `place` numbers constraints, not rows
    margins: Margins | None  # None if no function was rewritten

    @staticmethod
    def of(program: Program, outcome: Outcome, answer: Answer) -> "Candidate":
        layout, sign, history = program.layout, program.source.sign, outcome.history
        if history is not None:
            history = history._replace(
                x=jax.vmap(layout.unravel)(history.x), fun=sign * history.fun
            )
        z, y = (part if sign > 0 else 0 - part for part in (answer.z, answer.y))  # never -0.0
        shown = frozen(as_shown(program, outcome.iterate))
        return Candidate(
            x=layout.unravel(answer.x),
            fun=sign * answer.fun if program.source.goal is Goal.OPTIMUM else shown.fun,
            multipliers=program.places.pack(z, y),
            residuals=outcome.iterate.residuals,
            status=outcome.status,
            steps=outcome.steps,
            history=history,
            fault=outcome.fault._replace(place=_function_of_row(program, outcome.fault.place)),
            margins=outcome.margins,
        )


def _function_of_row(program: Program, place: Array) -> Array:
    """Convert a fault's `place` from a row number to a constraint number. Both count from one."""
    is_row = np.arange(1, program.row_count + 1) == place
    by_constraint = program.places.pack(jnp.zeros(program.size, bool), jnp.asarray(is_row))
    function = jnp.zeros_like(place)
    for number, rows in enumerate(by_constraint.constraints, 1):
        function = jnp.where(join(jax.tree.leaves(rows), bool).any(), number, function)
    return function
