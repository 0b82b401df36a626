"""Whether a point is an answer, and when to stop looking for one."""
