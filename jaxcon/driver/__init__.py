"""The solver loop, and the path from a traced problem to its `Solution`."""
