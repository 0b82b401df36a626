"""The epigraph reformulation: convex kinks become auxiliary variables, hidden from the user.

A solution carries over only if it still holds with each auxiliary variable at its kink's value.
That fails if a sign known only at run time is wrong, or if an outer function such as `tanh` is so
flat that nothing pushes the variable down. Such a plan has a second way, which leaves those kinks
to the search over regions.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxcon.arrays import Flag, PyTree, Vector, frozen, join
from jaxcon.batching.pool import pooled_aside
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.reductions.base import Reduction
from jaxcon.driver.settings import Settings
from jaxcon.kinks.lifting import Lifted, lift
from jaxcon.kinks.tables import suits_a_walk
from jaxcon.reading.problem import Condition, Goal, Problem
from jaxcon.solution import Multipliers
from jaxcon.staging.recipes import Recipe
from jaxcon.standard_form.models import first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.standard_form.structure import with_structure
from jaxcon.status import Fault, Reason, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifting(Reduction):
    plain: Problem
    lifted: Lifted

    only_sure: ClassVar[bool] = False

    @property
    def rewrites_functions(self) -> bool:
        return True

    @property
    def may_fail(self) -> bool:
        return not self.lifted.is_sure

    @classmethod
    def apply(
        cls, problem: Problem, settings: Settings, x0: PyTree
    ) -> tuple[Reduction, Problem] | None:
        is_general = settings.solver is None or settings.solver._takes_everything
        if not is_general or problem.goal is Goal.ROOT or problem.structure.is_lifted:
            return None
        if (found := lift(problem, cls.only_sure)) is None:
            return None
        # A table's slope may have either sign, so lifting a kink in its coordinates may fail. The
        # walk over the table's cells does better, by treating that kink as a cell boundary.
        if not found.is_sure and settings.solver is None and suits_a_walk(problem):
            return None
        must_factor = settings.solver is not None or problem.is_equilibrium
        analysed, fits = with_structure(found.problem, must_factor or None), []
        jax.eval_shape(lambda: fits.append(Program(analysed, prepare=False).can_factor))
        return (cls(problem, replace(found, problem=analysed)), found.problem) if fits[0] else None

    def __str__(self) -> str:
        return "convex kinks lifted"

    def forward(self, guess: Guess, tol: Any) -> Guess:
        layout = self.plain.layout
        x, sizes = pooled_aside(Recipe.of(Lifting._above_kinks, self, guess, tol))
        own = jnp.zeros(layout.size) if guess.scale is None else guess.scale
        return guess._replace(x=x, warm=None, scale=join([own, sizes], layout.dtype))

    def _above_kinks(self, guess: Guess, tol: Any) -> tuple[PyTree, Vector]:
        """The start with each auxiliary variable well above its kink, and their sizes."""
        program, layout = Program(self.plain, tol), self.plain.layout
        x = inside = guess.start(program).x
        if any(self.plain.domain):
            lengths = jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), program.width)
            inside = program.move_inside(x, START_MARGIN, lengths)
        tight, spreads = jax.tree.map(jnp.nan_to_num, self.lifted.extras(layout.unravel(inside)))
        extra = [jnp.asarray(t + s, layout.dtype) for t, s in zip(tight, spreads, strict=True)]
        sizes = [jnp.abs(t) + s for t, s in zip(tight, spreads, strict=True)]
        return (layout.unravel(x), extra), join(sizes, layout.dtype)

    def in_own_places(self, multipliers: Multipliers) -> Multipliers:
        def own(of_sets: PyTree) -> PyTree:
            return None if of_sets is None else of_sets[0]

        pairs = zip(self.plain.constraints, multipliers.constraints, strict=False)
        constraints = tuple(m if isinstance(item, Condition) else own(m) for item, m in pairs)
        return Multipliers(constraints, own(multipliers.domain))

    def invert(self, candidate: Candidate, tol: Any) -> Candidate:
        status, history = candidate.status, candidate.history
        fault = candidate.fault.among(len(self.plain.constraints))
        if self.may_fail:
            lifted, found = frozen((self.lifted, candidate))
            agrees = pooled_aside(Recipe.of(_carries_over, lifted, found, tol))
            is_refuted = (status == int(Status.CONVERGED)) & ~agrees
            status = jnp.where(is_refuted, int(Status.STALLED), status)
            fault = fault.unless(is_refuted, Fault.of(Reason.REWRITTEN))
        history = history and history._replace(x=history.x[0])
        own = candidate._replace(x=candidate.x[0], status=status, history=history, fault=fault)
        return super().invert(own, tol)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SureLifting(Lifting):
    """Lifts only the kinks of known sign, for which the solution is sure to carry over."""

    only_sure: ClassVar[bool] = True

    def __str__(self) -> str:
        return "the kinks of known sign lifted"


def _carries_over(lifted: Lifted, found: Candidate, tol: Any) -> Flag:
    """Whether the Lagrangian's gradient is unchanged with the auxiliary variables at their kinks.

    Comparing values is not enough: a factor that multiplies a kink may be zero at this point, while
    the gradient still depends on the kink's value.
    """
    program = Program(lifted.problem, tol)
    loose = program.confine(program.layout.ravel(found.x))
    own = program.layout.unravel(loose)[0]
    extras, spreads = lifted.extras(own)
    tight, allowed = program.layout.ravel((own, extras)), jnp.sqrt(program.tol)
    if (smoothing := lifted.problem.smoothing) is not None:
        # With μ > 0, convergence proves that each kink's weight has the right sign, as no other
        # could balance the barrier. A traced μ of zero gives neither barriers nor `definitions`, so
        # a variable off its kink would spoil the derivative.
        sizes = jnp.abs(tight) + program.layout.ravel((own, spreads)).max()
        return (smoothing > 0) | jnp.all(jnp.abs(tight - loose) <= allowed * sizes)
    model = first_order(program, loose)
    y = lifted.problem.sign * program.places.unpack(found.multipliers, program.dtype, "")[1]
    slopes = jax.grad(lambda z: program.value(z) - y @ program.rows(z))
    change = jnp.abs(slopes(tight) - slopes(loose))
    return jnp.all(change <= allowed * (jnp.abs(model.gradient) + model.multiplier_terms(y)))
