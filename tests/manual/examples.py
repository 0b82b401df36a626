"""Runs a page's examples as a reader would: in order, and starting in JAX's default float32."""

import doctest
import io
import re
from contextlib import contextmanager, redirect_stdout

import jax

from tests.support import flax_nnx

# A block of Python, and what it must print if a block of text follows at once.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
OUTPUT_FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@contextmanager
def in_float32():
    """Set globally, since an example may itself turn float64 on."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def run_blocks(blocks, title):
    """Each block is `(code, expected output)`. Gives the names that they defined."""
    names = {"__name__": "page"}
    with in_float32():
        for code, expected in blocks:
            if "import nnx" in code:
                flax_nnx()
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, title, "exec"), names)
            if expected:
                found = printed.getvalue()
                assert doctest.OutputChecker().check_output(expected, found, OUTPUT_FLAGS), found
    return names
