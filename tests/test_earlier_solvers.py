"""Solvers that are written as the manuals of earlier releases show."""

from dataclasses import dataclass

import jax.numpy as jnp
import pytest
from jaxcon.models import first_order
from jaxcon.verdict.prospect import prospect_at

import jaxcon as jc
from jaxcon import kkt
from jaxcon.solvers import base
from jaxcon.solvers.shared.method import Report
from jaxcon.status import RUNNING
from tests.support import close, converged


@pytest.mark.parametrize("is_first_form", [True, False])
def test_projected_gradient(is_first_form):
    class Descent(base.Method):
        def init(self, start):
            return self.problem.move_inside(start.x, 0.0)

        def step(self, x):
            model, yes = first_order(self.problem, x), jnp.asarray(True)
            verdict, ahead = kkt.check(model, x[:0]), self.problem.clip(x - model.gradient / 10)
            rest = ~yes, RUNNING, 0.0
            if is_first_form:
                settled = self.is_negligible(ahead - x, verdict.lengths)
                return ahead, base.Report(verdict, yes, yes, settled, *rest)
            return ahead, Report(verdict, prospect_at(model, verdict), yes, yes, *rest)

    @dataclass(frozen=True)
    class Projected(base.Solver):
        def _method(self, problem, warm):
            return Descent(problem)

    found = jc.minimize(lambda x: (x - 2) ** 2, 0.0, domain=jc.Interval(0, 1), solver=Projected())
    close(converged(found).x, 1)
