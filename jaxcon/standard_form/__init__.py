"""The problem as one vector with bounds and one vector of rows, and its derivatives."""
