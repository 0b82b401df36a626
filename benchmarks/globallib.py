"""Engineering and economic models of GLOBALLib, from their own starts with default settings.

python -m benchmarks.globallib FOLDER [NAME ...]

The models are by GAMS Development Corp. and GAMS Software GmbH. The folder holds `globallib.json`,
a list with these entries for each, where a bound of null is none:

    name, names                 the model's, and its variables'
    objective, rows             formulas in GAMS's functions; the objective is minimized
    start, lower, upper         for each variable
    row_lower, row_upper        for each row
    ipopt, steps, best          IPOPT's objective (or null) and steps, and the least known objective
"""

import argparse
import ast
import json
import multiprocessing
import operator
import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = {name: name for name in ("exp", "log", "log10", "sqrt", "sin", "cos")}
POWERS = {"abs": abs, "sqr": lambda a: a**2, "power": lambda a, k: a ** round(k)}


def evaluate(node, values, library=jnp):
    own = partial(evaluate, values=values, library=library)
    match node:
        case ast.Constant(number):
            return number
        case ast.Name(name):
            return values[name]
        case ast.UnaryOp(sign, operand):
            return OPERATORS[type(sign)](own(operand))
        case ast.BinOp(left, sign, right):
            return OPERATORS[type(sign)](own(left), own(right))
        case ast.Call(ast.Name(name), arguments):
            return (POWERS.get(name) or getattr(library, FUNCTIONS[name]))(*map(own, arguments))
    raise ValueError(f"{ast.unparse(node)} is no formula.")


def parsed(formula):
    return ast.parse(formula.strip(), mode="eval").body


def as_function(formulas, names):
    trees = list(map(parsed, formulas))

    def function(x):
        values = dict(zip(names, x, strict=True))
        return jnp.array([evaluate(tree, values) for tree in trees], float)

    return function


def sides(model, prefix):
    lower, upper = (np.array(model[prefix + side], float) for side in ("lower", "upper"))
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


class Result(NamedTuple):
    status: str
    steps: int
    objective: float
    is_feasible: bool


def run(model, starts):
    jax.config.update("jax_enable_x64", True)
    objective, rows = (
        as_function(f, model["names"]) for f in ([model["objective"]], model["rows"])
    )
    lower, upper = sides(model, "row_")
    solution = jc.minimize(
        objective,
        np.array(model["start"], float),
        domain=jc.Interval(*sides(model, "")),
        constraints=jc.Inequality(rows, lower, upper),
        starts=starts,
    )
    values, allowed = jax.jit(rows)(solution.x), 1e-5 * max(1, np.abs(solution.x).max())
    is_feasible = bool(np.all((values >= lower - allowed) & (values <= upper + allowed)))
    status = jc.Status(int(solution.status)).name
    return Result(status, int(solution.steps), float(solution.fun), is_feasible)


def is_best(model, objective):
    return objective is not None and objective <= model["best"] + 1e-5 * max(1, abs(model["best"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--starts", type=int, default=1)
    options = parser.parse_args()
    models = json.loads((options.folder / "globallib.json").read_text())
    models = [model for model in models if model["name"] in options.names or not options.names]
    if not models:
        raise SystemExit(f"{options.folder} has no such models.")
    solved, false = [], 0
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), maxtasksperchild=30) as pool:
        results = pool.imap(partial(run, starts=options.starts), models)
        for model, result in zip(models, results, strict=True):
            ending = f"{result.status:<11}{result.steps:>4} steps  f {result.objective:<15.8g}"
            print(f"{model['name']:<15}{ending} best {model['best']:.8g}", flush=True)
            if result.status == "CONVERGED":
                solved += [(model, result)] * result.is_feasible
                false += not result.is_feasible
    steps = [
        np.log(max(r.steps, 1) / max(m["steps"], 1)) for m, r in solved if m["ipopt"] is not None
    ]
    print(
        f"{len(models)} models: {len(solved)} converged "
        f"(IPOPT {sum(m['ipopt'] is not None for m in models)}), "
        f"{sum(is_best(m, r.objective) for m, r in solved)} at the best known objective "
        f"(IPOPT {sum(is_best(m, m['ipopt']) for m in models)}), "
        f"{np.exp(np.mean(steps)):.2f} of IPOPT's steps, {false} false successes"
    )
    raise SystemExit(bool(false))


if __name__ == "__main__":
    main()
