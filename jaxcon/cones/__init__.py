"""The second-order and semidefinite cones. Nothing here knows about solvers."""
