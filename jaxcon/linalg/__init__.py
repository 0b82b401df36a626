"""Factorizations, iterative solves and rank. Nothing here knows about optimization."""
