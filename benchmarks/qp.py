"""Convex QPs of Maros and Mészáros with default settings, each checked against PIQP's answer.

python -m benchmarks.qp FOLDER [--most SIZE] [NAME ...]

The folder holds the `.mat` files of OSQP's benchmarks: minimize `x P x / 2 + q x + r` subject to
`l <= A x <= u`, where the last rows of `A` are the bounds.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.io
import scipy.sparse

import jaxcon as jc
from benchmarks.timing import begin, header, measure, row

SMALL, MINUTE = 1_500, 60
_NO_BOUND = 9e19


def product_with(matrix):
    entries = matrix.tocoo()
    return lambda x: jax.ops.segment_sum(
        entries.data * x[entries.col], entries.row, matrix.shape[0]
    )


class Program:
    def __init__(self, path):
        stored = scipy.io.loadmat(path)
        self.P, self.A = (scipy.sparse.csr_matrix(stored[name], dtype=float) for name in "PA")
        self.q, self.r, *sides = (np.ravel(stored[name]).astype(float) for name in "qrlu")
        self.lower, self.upper = (
            np.where(abs(v) > _NO_BOUND, np.copysign(np.inf, v), v) for v in sides
        )
        self.size, self.rows = self.q.size, np.arange(self.A.shape[0] - self.q.size)
        is_equality = (self.lower == self.upper)[self.rows]
        self.groups = self.rows[is_equality], self.rows[~is_equality]
        self.bounds = self.lower[self.rows.size :], self.upper[self.rows.size :]

    def solve(self, q):
        curvature = product_with(self.P)
        return jc.minimize(
            lambda x: x @ (curvature(x) / 2 + q) + self.r[0],
            jnp.zeros(self.size),
            domain=jc.Interval(*self.bounds),
            constraints=[
                jc.Inequality(product_with(self.A[rows]), self.lower[rows], self.upper[rows])
                for rows in self.groups
                if rows.size
            ],
        )

    def by_piqp(self):
        solver, (equal, other) = piqp.SparseSolver(), self.groups
        equalities = self.A[equal].tocsc(), self.lower[equal]
        inequalities = self.A[other].tocsc(), self.lower[other], self.upper[other]
        solver.setup(self.P.tocsc(), self.q, *equalities, *inequalities, *self.bounds)
        solver.solve()
        return solver.result.x

    def objective(self, x):
        return x @ (self.P @ x / 2 + self.q) + self.r[0]

    def is_right(self, x, reference):
        values, best = self.A @ x, self.objective(reference)
        excess = np.maximum(self.lower - values, values - self.upper)
        feasible = np.all(excess <= 1e-6 * (1 + abs(self.A) @ abs(x)))
        return bool(feasible and abs(self.objective(x) - best) <= 1e-5 * max(1, abs(best)))


class Result(NamedTuple):
    size: int
    solved: bool
    is_false: bool
    steps: int
    ratio: float


def run(name, program):
    solve = jax.jit(program.solve)
    seconds, compiling, solution = measure(lambda: solve(program.q), repeats=1)
    peer_seconds, _, reference = measure(program.by_piqp, repeats=1)
    right, steps = program.is_right(np.asarray(solution.x), reference), int(solution.steps)
    status = jc.Status(int(solution.status)).name + ("" if right else ", wrong")
    times = f"{compiling:.1f}", f"{1e3 * seconds:,.1f}", f"{1e3 * peer_seconds:,.1f}"
    row(name, f"{program.size:,}", f"{program.rows.size:,}", status, steps, *times)
    success = bool(solution.success)
    solved = success and right and seconds + compiling <= MINUTE
    return Result(program.A.shape[0], solved, success and not right, steps, seconds / peer_seconds)


def summary(title, results):
    solved = [result for result in results if result.solved]
    ratio = np.exp(np.mean(np.log([result.ratio for result in solved])))
    print(
        f"{title}: {len(solved)} of {len(results)} converged and right within a minute, "
        f"{sum(result.is_false for result in results)} false successes, median "
        f"{np.median([result.steps for result in solved]):g} steps, {ratio:.1f} times PIQP's time"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--most", type=int, default=np.inf, help="variables plus rows")
    options = parser.parse_args()
    paths = [
        p for p in options.folder.glob("*.mat") if p.stem in options.names or not options.names
    ]
    programs = sorted(((p.stem, Program(p)) for p in paths), key=lambda pair: pair[1].A.shape[0])
    if not programs:
        raise SystemExit(f"{options.folder} has no such .mat files.")
    begin()
    header("problem", "variables", "rows", "status", "steps", "compile, s", "solve, ms", "PIQP, ms")
    results = [run(*pair) for pair in programs if pair[1].A.shape[0] <= options.most]
    print()
    summary("All", results)
    if small := [result for result in results if result.size <= SMALL]:
        summary(f"At most {SMALL:,} variables plus rows", small)
    raise SystemExit(any(result.is_false for result in results))


if __name__ == "__main__":
    main()
