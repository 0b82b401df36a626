"""Reports and plots."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcon as jc
from jaxcon import plot
from tests.support import close

KEY = "<script>&"
DISK = jc.Inequality(lambda v: v[KEY] @ v[KEY], upper=2)


def total(v):
    return v[KEY].sum()


def solve(start):
    return jc.minimize(total, {KEY: start}, constraints=DISK, history=True)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(solve)(jnp.array([[1.0, 0], [np.nan, 0], [0, 0]]))


@pytest.fixture
def single(batch):
    yield jax.tree.map(lambda leaf: leaf[0], batch)
    plt.close("all")


def test_one_answer_in_text_and_escaped_html(single):
    text, page = str(single), single._repr_html_()
    assert text.startswith("CONVERGED after")
    assert "[-1 -1]" in text and "-0.5" in text and KEY in text
    assert "<script>" not in page and "&lt;script&gt;&amp;" in page


def test_a_batch_is_summarized_with_its_failures(batch):
    assert batch.message == "3 problems: 2 CONVERGED, 1 INVALID_INPUT."
    assert "at 1. The start" in str(batch)


def test_a_traced_solution_can_be_printed(single):
    seen = []
    jax.eval_shape(lambda solution: seen.append(str(solution)), single)
    assert "traced" in seen[0]


def test_convergence_draws_each_step(single):
    lines = {line.get_label(): line for line in plot.convergence(single).lines}
    assert {"stationarity", "barrier μ", "tolerance"} <= lines.keys()
    assert len(lines["barrier μ"].get_ydata()) == single.steps + 1


def test_region_draws_the_path_and_the_boundary(single):
    ax = plot.region(total, single, constraints=DISK)
    close(ax.lines[0].get_xydata()[[0, -1]], [[1, 0], [-1, -1]])
    boundary = ax.collections[1].get_paths()[0].vertices
    cell = max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())) / 300
    close(np.linalg.norm(boundary, axis=1), 2**0.5, cell / 10)


def test_statuses_counts_every_problem(batch, single):
    ax = plot.statuses(batch)
    assert sum(bar.get_height() for bar in ax.patches) == 3
    assert [t.get_text() for t in ax.get_legend().texts] == ["CONVERGED (2)", "INVALID_INPUT (1)"]
    with pytest.raises(ValueError, match="batch of shape"):
        plot.convergence(batch)


def test_matrices_print_as_matrices_and_a_batch_keeps_parameters_apart(batch, single):
    lines = str(replace(single, x=np.array([[1.0, 20], [-3, 4]]))).splitlines()[2:4]
    assert [line[line.index("[") :] for line in lines] == ["[[ 1 20]", "[-3  4]]"]
    assert all(f"x['{KEY}'][{k}] " in str(batch) for k in (0, 1))


def test_a_fit_is_drawn_with_its_band_and_residuals():
    x, y = np.arange(5.0), np.array([1.0, 3, 2, 5, 4])
    result = jc.curve_fit(lambda x, level: level + 0 * x, x, y, 1.0)
    ax = jc.plot.fit(lambda x, level: level + 0 * x, x, y, result)
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    close([band.min(), band.max()], 3 + 1.96 * 0.5**0.5 * np.array([-1, 1]))
    close(np.asarray(ax.figure.axes[1].lines[0].get_ydata(), float), y - 3)


def test_a_fit_is_drawn_with_its_args_and_over_many_decades():
    def response(dose, half, top):
        return top * dose / (half + dose)

    doses = np.geomspace(1e-3, 100, 16)
    measured = response(doses, 0.1, 100)
    result = jc.curve_fit(response, doses, measured, 1.0, args=(100.0,))
    x, y = jc.plot.fit(response, doses, measured, result, args=(100.0,)).lines[-1].get_data()
    close(np.interp([0.002, 0.01, 0.05], x, y), 100 / np.array([51, 11, 3]), 1e-3)
