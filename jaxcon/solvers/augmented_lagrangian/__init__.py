"""The matrix-free solver."""
