import os

# A first call is timed with nothing cached.
os.environ.setdefault("JAXCON_CACHE_DIR", "")
os.environ.setdefault("JAXCON_QUIET", "1")
