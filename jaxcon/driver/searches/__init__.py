"""Each solves a reduced problem, through one smooth problem or through many."""
