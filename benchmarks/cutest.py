"""Robustness: solve the CUTEst problems, and check every claimed success independently.

python -m benchmarks.cutest [--solver AugmentedLagrangian] [--perturb SEED] [NAME ...]
"""

import argparse
import multiprocessing
import os
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

import jaxcon as jc
from benchmarks.cutest_problems import ENTRIES, load

MAX_STEPS = 1000
VIOLATION = 1e-6
KKT_ERROR = 1e-5


class Result(NamedTuple):
    name: str
    status: str
    steps: int
    objective: float
    violation: float
    kkt_error: float

    @property
    def converged(self):
        return self.status == "CONVERGED" and self.violation <= VIOLATION

    @property
    def is_best(self):
        best = ENTRIES[self.name]["best"]
        return self.converged and self.objective <= best + 1e-5 * max(1, abs(best))

    @property
    def is_false(self):
        return self.status == "CONVERGED" and not (self.converged and self.kkt_error <= KKT_ERROR)

    def __str__(self):
        entry = ENTRIES[self.name]
        note = (
            "FALSE SUCCESS"
            if self.is_false
            else ""
            if self.is_best
            else f"best {entry['best']:.8g}"
        )
        return (
            f"{self.name:<11}{self.status:<11}{self.steps:>5} steps "
            f"(IPOPT {entry['ipopt_steps']:>4})  f {self.objective:<15.8g} "
            f"violation {self.violation:.0e}  KKT {self.kkt_error:.0e}  {note}"
        )


def derivatives(case):
    functions = (case.objective, case.equality, case.inequality)
    return jax.jit(lambda x: [(f(x), jax.jacrev(f)(x)) for f in functions])


def independent_check(case, x, values):
    """The violation, and the least KKT error that any multipliers reach, by SciPy's NNLS.

    It shares nothing with jaxcon's check. The error is stationarity and complementarity in the
    problem's own units, over `max(1, |gradient|)`.
    """
    (_, gradient), (equal, equal_rows), (unequal, unequal_rows) = jax.tree.map(np.asarray, values)
    identity = np.eye(x.size)
    gaps = np.concatenate([equal, -equal, unequal, x - case.lower, case.upper - x])
    normals = np.vstack([equal_rows, -equal_rows, unequal_rows, identity, -identity])
    violation = np.max(-gaps, initial=0)
    gaps[: 2 * equal.size] = 0
    finite = np.isfinite(gaps)
    system = np.vstack([normals[finite].T, np.diag(np.maximum(gaps[finite], 0))])
    target = np.concatenate([gradient, np.zeros(finite.sum())])
    if not (np.isfinite(system).all() and np.isfinite(target).all()):
        return violation, np.inf
    if finite.any():
        system = system / np.maximum(np.linalg.norm(system, axis=0), 1e-300)
        target = target - system @ nnls(system, target, maxiter=100 * len(target))[0]
    return violation, np.abs(target).max() / max(1, np.abs(gradient).max())


def judge(name, case, solution, values):
    status = jc.Status(int(solution.status)).name
    checked = independent_check(case, np.asarray(solution.x), values)
    return Result(name, status, int(solution.steps), float(solution.fun), *checked)


def perturbed(start, seed):
    if seed is None:
        return start
    return start + 0.3 * np.maximum(1, np.abs(start)) * np.random.default_rng(seed).normal(
        size=start.size
    )


def run(name, solver=None, seed=None):
    case = load(name)
    solver = solver and getattr(jc, solver)()
    solution = case.solve(perturbed(case.start, seed), solver=solver, max_steps=MAX_STEPS)
    return judge(name, case, solution, derivatives(case)(solution.x))


def _run_in_worker(job):
    jax.config.update("jax_enable_x64", True)
    return run(*job)


def summary(results):
    steps = np.median([result.steps for result in results if result.converged])
    return (
        f"{len(results)} problems: {sum(r.converged for r in results)} converged, "
        f"{sum(r.is_best for r in results)} at the best known objective, median {steps:g} steps, "
        f"{sum(r.is_false for r in results)} false successes"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ENTRIES))
    parser.add_argument("--solver", help="a solver class; by default jaxcon chooses")
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move every start at random")
    options = parser.parse_args()
    jobs = [(name, options.solver, options.perturb) for name in options.names]
    results = []
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), maxtasksperchild=30) as pool:
        for result in pool.imap(_run_in_worker, jobs):
            print(result, flush=True)
            results.append(result)
    print(summary(results))
    raise SystemExit(any(result.is_false for result in results))


if __name__ == "__main__":
    main()
