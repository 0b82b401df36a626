"""Whole numbers, by branch and bound."""
