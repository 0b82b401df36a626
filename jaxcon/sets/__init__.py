"""Sets that variables can be restricted to. Nothing in this package imports a solver."""

from jaxcon.sets.ball import Ball, Sphere
from jaxcon.sets.base import Set
from jaxcon.sets.equality import LinearEquality
from jaxcon.sets.factors import Cholesky, Orthogonal
from jaxcon.sets.inequality import LinearInequality
from jaxcon.sets.integer import Integer
from jaxcon.sets.interval import HalfLine, Interval, Real
from jaxcon.sets.matrices import Correlation, PositiveDefinite
from jaxcon.sets.ordered import Ordered
from jaxcon.sets.polygon import Polygon, Triangle
from jaxcon.sets.simplex import Simplex

__all__ = [
    "Ball",
    "Cholesky",
    "Correlation",
    "HalfLine",
    "Integer",
    "Interval",
    "LinearEquality",
    "LinearInequality",
    "Ordered",
    "Orthogonal",
    "Polygon",
    "PositiveDefinite",
    "Real",
    "Set",
    "Simplex",
    "Sphere",
    "Triangle",
]
