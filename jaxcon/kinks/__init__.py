"""Functions that are smooth only piece by piece."""
