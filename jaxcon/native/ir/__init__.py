"""A small intermediate form: scalars that are vectors of lanes, memory, loops and branches."""
