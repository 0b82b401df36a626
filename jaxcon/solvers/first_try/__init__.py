"""Plain iterations with no safeguards, which settle most problems of their class cheaply."""
