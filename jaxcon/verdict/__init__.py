"""Optimality tests, and certificates of infeasibility and unboundedness."""
