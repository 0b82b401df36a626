"""A native rule for each primitive. Importing this package fills the table."""

from jaxcon.native.rules import control, elementwise, indexing, linalg, reductions, shapes, solvers

__all__ = ["control", "elementwise", "indexing", "linalg", "reductions", "shapes", "solvers"]
