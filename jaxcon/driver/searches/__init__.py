"""Searches, which solve a reduced problem as one or more smooth problems."""
