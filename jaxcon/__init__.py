"""Constrained optimization in JAX: checked answers, exact derivatives, fast in batches."""

import importlib
from types import ModuleType

from jaxcon import _old_imports
from jaxcon import extend as extend
from jaxcon.api import equilibrium, least_squares, maximize, minimize, root
from jaxcon.batching.pool import routes
from jaxcon.batching.routes import Route, backend
from jaxcon.batching.stream import batch
from jaxcon.driver.progress import Progress
from jaxcon.fitting.curve_fit import Fit, curve_fit
from jaxcon.fitting.profiles import fit_intervals, likelihood_intervals
from jaxcon.fitting.uncertainty import covariance
from jaxcon.linalg.rank import RowReport, analyze_rows
from jaxcon.reading.constraints import (
    Complementary,
    Equality,
    Inequality,
    SecondOrderCone,
    Semidefinite,
)
from jaxcon.sets import (
    Ball,
    Cholesky,
    Correlation,
    HalfLine,
    Integer,
    Interval,
    LinearEquality,
    LinearInequality,
    Ordered,
    Orthogonal,
    Polygon,
    PositiveDefinite,
    Real,
    Set,
    Simplex,
    Sphere,
    Triangle,
)
from jaxcon.solution import History, Multipliers, Residuals, Solution
from jaxcon.solvers.augmented_lagrangian.solver import AugmentedLagrangian
from jaxcon.solvers.barrier import Barrier
from jaxcon.solvers.interior_point.solver import InteriorPoint
from jaxcon.solvers.kuhn_tucker import KuhnTucker
from jaxcon.solvers.newton import Newton
from jaxcon.solvers.optax import Optax
from jaxcon.status import Status
from jaxcon.verdict.check_kkt import KKTReport, check_kkt

__version__ = "0.4.0"
_old_imports.install()

__all__ = [
    "AugmentedLagrangian",
    "Ball",
    "Barrier",
    "Cholesky",
    "Complementary",
    "Correlation",
    "Equality",
    "Fit",
    "HalfLine",
    "History",
    "Inequality",
    "Integer",
    "InteriorPoint",
    "Interval",
    "KKTReport",
    "KuhnTucker",
    "LinearEquality",
    "LinearInequality",
    "Multipliers",
    "Newton",
    "Optax",
    "Ordered",
    "Orthogonal",
    "Polygon",
    "PositiveDefinite",
    "Progress",
    "Real",
    "Residuals",
    "Route",
    "RowReport",
    "SecondOrderCone",
    "Semidefinite",
    "Set",
    "Simplex",
    "Solution",
    "Sphere",
    "Status",
    "Triangle",
    "analyze_rows",
    "backend",
    "batch",
    "check_kkt",
    "covariance",
    "curve_fit",
    "equilibrium",
    "fit_intervals",
    "least_squares",
    "likelihood_intervals",
    "maximize",
    "minimize",
    "root",
    "routes",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # It imports matplotlib, which is slow and optional.
        return importlib.import_module("jaxcon.plot")
    raise AttributeError(f"module 'jaxcon' has no attribute {name!r}")
