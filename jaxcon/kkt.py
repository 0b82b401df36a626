"""Kept for solvers that are written as the manual of version 0.1 shows. See `verdict/kkt`."""

from jaxcon.verdict.kkt import check

__all__ = ["check"]
