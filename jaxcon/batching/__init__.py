"""Running one problem's code on many problems. Nothing here knows about optimization."""
