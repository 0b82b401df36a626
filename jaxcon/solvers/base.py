"""Kept for solvers that are written as the manual of version 0.1 shows. See `shared/method`."""

from typing import Any

from jaxcon.arrays import Flag, Vector
from jaxcon.solvers.shared import method
from jaxcon.solvers.shared.method import Solver
from jaxcon.verdict import kkt
from jaxcon.verdict.decrement import newton_step

__all__ = ["Method", "Report", "Solver"]


class Method(method.Method):
    def is_negligible(self, step: Vector, lengths: Vector) -> Flag:
        return kkt.is_negligible(step, lengths, self.problem.tol)


def Report(verdict: kkt.Verdict, usable: Flag, moved: Flag, settled: Flag, *rest: Any) -> Any:
    """Newton's step decides whether the point has `settled`."""
    return method.Report(verdict, newton_step(verdict), usable, moved, *rest)
