"""The user's arguments, checked and traced into a pytree."""
