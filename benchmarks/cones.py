"""Batches of conic problems beside Clarabel, and with a folder the programs of SDPLIB.

python -m benchmarks.cones [FOLDER]

The folder holds `index.json`, a list of `{"name", "best"}`, and for each a `NAME.npz` with the
costs `c`, the blocks' `sizes`, and `entries`, with rows of: matrix, block, row, column, value.
"""

import json
import multiprocessing
import os
import sys
from pathlib import Path

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcon as jc
from benchmarks.contacts import CONE_ROWS, EFFORT, WRENCH, contact_forces, wanted_wrenches
from benchmarks.timing import begin, header, race, row, timed

SIDE, PEER_PROBLEMS = 6, 2048


def cut_weights():
    weights = np.random.default_rng(0).normal(size=(16_384, SIDE, SIDE))
    return weights + weights.mT


def cut_bound(weights):
    """The dual of the relaxation of a maximum cut."""
    positive = jc.Semidefinite(lambda x: jnp.diag(x) - weights)
    return jc.minimize(jnp.sum, np.ones(SIDE), constraints=positive)


def by_clarabel(name, data):
    """The objectives. All that does not change is built once."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if name == "friction":
        hessian = sp.csc_matrix(np.triu(WRENCH.T @ WRENCH + EFFORT * np.eye(12)))
        rows = sp.csc_matrix(-CONE_ROWS)
        fixed = rows, np.zeros(12), [clarabel.SecondOrderConeT(3)] * 4, settings
        solvers = ((clarabel.DefaultSolver(hessian, -w @ WRENCH, *fixed), w @ w / 2) for w in data)
        return [solver.solve().obj_val + constant for solver, constant in solvers]
    i, j = np.tril_indices(SIDE)
    rows = sp.csc_matrix(-1.0 * ((i == j)[:, None] & (i[:, None] == np.arange(SIDE))))
    fixed, factors = (sp.csc_matrix((SIDE, SIDE)), np.ones(SIDE), rows), np.where(i == j, 1, 2**0.5)
    cone = [clarabel.PSDTriangleConeT(SIDE)]
    solvers = (clarabel.DefaultSolver(*fixed, -factors * w[i, j], cone, settings) for w in data)
    return [solver.solve().obj_val for solver in solvers]


def compare(name, solve, data, pool):
    batched = jc.batch(solve)
    parts = [(name, part) for part in np.array_split(data[:PEER_PROBLEMS], os.cpu_count())]
    first, solution = timed(lambda: batched(data))
    expected = np.concatenate(pool.starmap(by_clarabel, parts))
    right = solution.success[: len(expected)]
    right &= np.isclose(solution.fun[: len(expected)], expected, 1e-6, 1e-6)
    ours, theirs = race(lambda: batched(data), lambda: pool.starmap(by_clarabel, parts))
    rates = len(data) / ours, len(expected) / theirs
    speeds = *(f"{rate:,.0f}" for rate in rates), f"{rates[0] / rates[1]:.1f}"
    row(name, f"{right.mean():.1%}", f"{solution.steps.mean():.1f}", f"{first:.0f}", *speeds)


def from_sdplib(path):
    stored = np.load(path)
    number, block, i, j = stored["entries"][:, :4].astype(int).T
    sizes, values = abs(stored["sizes"]), stored["entries"][:, 4] / np.where(i == j, 2, 1)

    def of_size(size, x):
        own, places = sizes[block] == size, np.cumsum(sizes == size) - 1
        half = jnp.zeros((places[-1] + 1, size, size))
        terms = values[own] * jnp.r_[-1, x][number[own]]
        half = half.at[places[block[own]], i[own], j[own]].add(terms)
        return half + half.mT

    cones = jc.Semidefinite(lambda x: [of_size(size, x) for size in np.unique(sizes)])
    return jc.minimize(lambda x: stored["c"] @ x, 0 * stored["c"], constraints=cones)


def main():
    begin()
    if sys.argv[1:]:
        header("program", "status", "steps", "objective", "published")
        for entry in json.loads(Path(sys.argv[1], "index.json").read_text()):
            found = from_sdplib(Path(sys.argv[1], entry["name"] + ".npz"))
            status = jc.Status(int(found.status)).name
            row(entry["name"], status, found.steps, f"{found.fun:.7g}", entry["best"])
            jax.clear_caches()
        return
    header("problem", "right", "mean steps", "first call, s", "solves/s", "Clarabel's", "ratio")
    with multiprocessing.get_context("spawn").Pool() as pool:
        compare("friction", contact_forces, wanted_wrenches(), pool)
        compare("semidefinite", cut_bound, cut_weights(), pool)


if __name__ == "__main__":
    main()
