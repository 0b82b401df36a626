"""Where derivatives can be nonzero, read from the trace, and how to compute only those."""
