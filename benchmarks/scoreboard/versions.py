"""Copies of jaxcon, from a commit or from the working tree, and processes that import them.

Nothing here imports jaxcon or JAX, so that a worker can choose its copy first.
"""

import hashlib
import importlib
import io
import multiprocessing
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
STORE = ROOT / ".scoreboard"


class Version(NamedTuple):
    title: str
    folder: Path  # holds the `jaxcon` package, and the results so far


def of_commit(commit):
    def git(*words):
        return subprocess.run(["git", *words], cwd=ROOT, check=True, capture_output=True).stdout

    folder = STORE / git("rev-parse", f"{commit}:jaxcon").decode()[:12]
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "jaxcon"))) as archive:
            archive.extractall(folder, filter="data")
    return Version(commit, folder)


def of_working_tree():
    """A copy, so that the source may be edited during a run."""
    ignored, digest = shutil.ignore_patterns("__pycache__"), hashlib.sha256()
    for path in sorted((ROOT / "jaxcon").rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(str(path.relative_to(ROOT)).encode() + path.read_bytes())
    folder = STORE / digest.hexdigest()[:12]
    if not folder.exists():
        shutil.copytree(ROOT / "jaxcon", folder / "jaxcon", ignore=ignored)
    return Version("now", folder)


def _serve(folder, connection):
    sys.path.insert(0, str(folder))
    importlib.import_module("jax").config.update("jax_enable_x64", True)
    assert Path(importlib.import_module("jaxcon").__file__).is_relative_to(folder)
    while True:
        module, function, args = connection.recv()
        try:
            module = importlib.import_module(f"benchmarks.scoreboard.{module}")
            connection.send(getattr(module, function)(*args))
        except Exception as error:
            connection.send(RuntimeError(repr(error)[:200]))


class Worker:
    """A process of its own, so that a problem that hangs or crashes costs only itself."""

    def __init__(self, version):
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(version.folder, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def call(self, module, function, *args, seconds=600):
        self._connection.send((module, function, args))
        if not self._connection.poll(seconds):
            raise RuntimeError(f"no answer in {seconds} s")
        try:
            result = self._connection.recv()
        except EOFError:
            raise RuntimeError("the process died") from None
        if isinstance(result, Exception):
            raise result
        return result

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()
