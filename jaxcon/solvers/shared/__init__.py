"""What several solvers are built from."""
