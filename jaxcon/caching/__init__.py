"""Compiled code that outlives its process."""
