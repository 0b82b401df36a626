"""Fitting models to data, and the uncertainty of the estimates."""
