"""Each rewrites a problem as a simpler one, and carries the answer back."""
