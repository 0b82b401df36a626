"""A native rule for each primitive. Importing this package fills the table."""

from jaxcon.native.rules import (  # noqa: F401
    control,
    eigenvalues,
    elementwise,
    indexing,
    linalg,
    random,
    reductions,
    shapes,
    solvers,
)
