"""What worked with an earlier release still works: its manual's examples, and its pickles."""

import base64
import json
import pickle
import subprocess
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcon as jc
from tests.manual.examples import BLOCK, run_blocks
from tests.support import ROOT, close, converged

RELEASES = ("8a47ea1", "a52f90a", "3dfefa3")


def git(*words):
    return subprocess.run(
        ["git", *words], cwd=ROOT, check=True, capture_output=True, encoding="utf-8"
    ).stdout


def blocks_of(path, text):
    if path.endswith(".md"):
        return tuple(BLOCK.findall(text))
    cells = json.loads(text)["cells"]
    return tuple(("".join(c["source"]), "") for c in cells if c["cell_type"] == "code")


def earlier_examples():
    """Each page or notebook of each release, unless the same code is already run."""
    today = ROOT.glob("docs/notebooks/*.ipynb")
    seen = {(), *(blocks_of(path.name, path.read_text()) for path in today)}
    for release in RELEASES:
        try:
            paths = git("ls-tree", "-r", "--name-only", release).split()
        except (OSError, subprocess.CalledProcessError):
            reason = "This checkout lacks the release's commit."
            yield pytest.param((), id=release, marks=pytest.mark.skip(reason))
            continue
        for path in (p for p in paths if p.endswith((".md", ".ipynb"))):
            blocks = blocks_of(path, git("show", f"{release}:{path}"))
            if blocks not in seen:
                seen.add(blocks)
                yield pytest.param(blocks, id=f"{release}:{path}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("blocks", list(earlier_examples()))
def test_the_examples_of_an_earlier_manual_run(blocks):
    assert "jc" in run_blocks(blocks, "an earlier manual")
    plt.close("all")


def stored_problem(target):
    """Each release solved this for the targets 1, 3 and NaN, and pickled the batch."""
    return jc.maximize(
        lambda p: (-((p["a"] - target) ** 2) - jnp.sum((p["b"] - 2) ** 2), {"twice": 2 * p["a"]}),
        {"a": 0.5, "b": jnp.array([0.5, 0.5])},
        domain={"a": None, "b": jc.Interval(0, 1)},
        constraints=[jc.Inequality(lambda p: p["a"], upper=2)],
        history=True,
        has_aux=True,
        max_steps=30,
    )


@pytest.mark.parametrize("release", RELEASES)
def test_every_field_of_an_earlier_pickle_opens(release):
    stored = Path(__file__).with_name(f"{release}.pickle.base64").read_text()
    batch = pickle.loads(base64.b64decode(stored))
    targets = np.array([1, 3, np.nan])
    chex.assert_trees_all_equal_shapes(batch, jax.eval_shape(jax.vmap(stored_problem), targets))
    assert batch.status[2] == jc.Status.NONFINITE and "2 CONVERGED" in str(batch)

    old = converged(batch[:2])
    close([old.x["a"], old.aux["twice"], old.fun], [[1, 2], [2, 4], [-2, -3]])
    close(old.x["b"], 1)
    close(old.multipliers.constraints[0], [0, 2])
    close(old.multipliers.domain["b"], 2)
    close([*old.residuals, *old.violations], 0)
    close(old.tol / 1e-8, 1)
    close(old.history.fun[np.arange(2), old.steps], [-2, -3])
    if release != RELEASES[0]:  # The first recorded neither the sense nor the fault.
        close(batch.best().fun, -2)
        assert "The value of fun is NaN" in batch[2].message
