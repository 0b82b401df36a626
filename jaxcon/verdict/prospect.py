"""Kept for solvers that ask for Newton's step by this name. See `decrement`."""

from jaxcon.standard_form.models import Model
from jaxcon.verdict.decrement import newton_step
from jaxcon.verdict.kkt import NewtonStep, Verdict


def prospect_at(model: Model, verdict: Verdict) -> NewtonStep:
    return newton_step(verdict._replace(model=model))
