"""Reductions, which rewrite a problem as a simpler one and map the solution back."""
