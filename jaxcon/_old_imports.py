"""The modules that earlier manuals told a solver's author to import. New code uses `extend`."""

import sys
from types import ModuleType
from typing import Any

from jaxcon.arrays import Flag, Vector
from jaxcon.solvers.shared import method
from jaxcon.standard_form.models import Model, first_order
from jaxcon.verdict import kkt
from jaxcon.verdict.decrement import newton_step


class _Method(method.Method):
    def is_negligible(self, step: Vector, lengths: Vector) -> Flag:
        return kkt.is_negligible(step, lengths, self.problem.tol)


def _report(verdict: kkt.Verdict, usable: Flag, moved: Flag, settled: Flag, *rest: Any) -> Any:
    """Newton's step decides whether the point has `settled`."""
    return method.Report(verdict, newton_step(verdict), usable, moved, *rest)


def _prospect_at(model: Model, verdict: kkt.Verdict) -> kkt.NewtonStep:
    return newton_step(verdict._replace(model=model))


_MODULES: dict[str, dict[str, Any]] = {
    "jaxcon.kkt": {"check": kkt.check},
    "jaxcon.models": {"first_order": first_order},
    "jaxcon.solvers.base": {"Method": _Method, "Report": _report, "Solver": method.Solver},
    "jaxcon.verdict.prospect": {"prospect_at": _prospect_at},
}


def install() -> None:
    for path, names in _MODULES.items():
        module = sys.modules[path] = ModuleType(path, __doc__)
        vars(module).update(names, __all__=list(names))
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
    kkt.Verdict.lengths = kkt.Verdict.sizes  # type: ignore[attr-defined]
