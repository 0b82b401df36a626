"""Kept for solvers that are written as the manual of version 0.1 shows. See `standard_form`."""

from jaxcon.standard_form.models import first_order

__all__ = ["first_order"]
