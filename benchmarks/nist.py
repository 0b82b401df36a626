"""NIST's 27 certified nonlinear regressions, from both starts, with default settings.

python -m benchmarks.nist FOLDER [NAME ...]

The folder holds the `.dat` files of NIST's Statistical Reference Datasets.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.timing import begin, header, row

DIGITS = 4


class Regression(NamedTuple):
    model: object
    predictors: np.ndarray
    response: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray


def _cycle(b, period, x, xp):
    return b[0] * xp.cos(2 * np.pi * x / period) + b[1] * xp.sin(2 * np.pi * x / period)


def _ratio(b, x, xp):
    powers = x[:, None] ** np.arange(b.size // 2 + 1)
    return powers @ b[: b.size // 2 + 1] / (1 + powers[:, 1:] @ b[b.size // 2 + 1 :])


def _peaks(b, x, xp):
    return b[0] * xp.exp(-b[1] * x) + xp.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


def _saturation(b, x, xp):
    return b[0] * (1 - xp.exp(-b[1] * x))


# Each file states its model in Fortran. The keys are the beginnings of the files' names.
MODELS = {
    **dict.fromkeys(("Hahn", "Kirby", "Thurber"), _ratio),
    **dict.fromkeys(("BoxBOD", "Misra1a"), _saturation),
    "Gauss": _peaks,
    "Bennett": lambda b, x, xp: b[0] / (b[1] + x) ** (1 / b[2]),
    "Chwirut": lambda b, x, xp: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": lambda b, x, xp: (
        b[0] + _cycle(b[1:], 12, x, xp) + _cycle(b[4:], b[3], x, xp) + _cycle(b[7:], b[6], x, xp)
    ),
    "Eckerle": lambda b, x, xp: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Lanczos": lambda b, x, xp: xp.exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x, xp: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + xp.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1b": lambda b, x, xp: b[0] - b[0] / (1 + b[1] * x / 2) ** 2,
    "Misra1c": lambda b, x, xp: b[0] - b[0] / xp.sqrt(1 + 2 * b[1] * x),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat, xp: b[0] - b[1] * time * xp.exp(-b[2] * heat),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] * (1 + xp.exp(b[1] - b[2] * x)) ** (-1 / b[3]),
    "Roszman": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}


def read(path, dtype=np.float64):
    text = path.read_text()
    table = np.array([line.split() for line in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    response, *predictors = np.loadtxt(text.split("Data:")[-1].splitlines()[1:], dtype).T
    model = next(model for name, model in MODELS.items() if path.stem.startswith(name))
    response = np.log(response) if "log[y]" in text else response
    return Regression(model, predictors, response, table.T[:2], *table.T[2:])


def rounding_shows(fit, case):
    """Whether rounding the data to float64 can move the errors in the digits that are compared."""
    roundings = np.linalg.norm(fit.residuals) / np.linalg.norm(np.spacing(case.response))
    return roundings < 10**DIGITS


def fit_in_long_double(path, start):
    """With the data, and the model less them, in long double. All the rest is in float64."""
    case, exact = read(path), read(path, np.longdouble)

    def on_host(b):
        predicted = exact.model(np.asarray(b, np.longdouble), *exact.predictors, np)
        return (predicted - exact.response).astype(np.float64)

    @jax.custom_jvp
    def excess(b):
        return jax.pure_callback(on_host, case.response, b, vmap_method="sequential")

    @excess.defjvp
    def _(primals, tangents):
        slope = jax.jvp(lambda b: case.model(b, *case.predictors, jnp), primals, tangents)[1]
        return excess(*primals), slope

    return jc.curve_fit(lambda _, b: excess(b), None, np.zeros_like(case.response), start)


def digits(found, certified):
    with np.errstate(divide="ignore"):
        return float(np.minimum(11, -np.log10(np.abs(found / certified - 1).max())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    begin()
    header(
        "problem", "start", "status", "steps", "digits", "digits of the errors", "in long double"
    )
    results = []
    for path in sorted(options.folder.glob("*.dat")):
        if options.names and path.stem not in options.names:
            continue
        case = read(path)

        @jax.jit
        def fit_from(start, case=case):
            return jc.curve_fit(
                lambda x, b: case.model(b, *x, jnp), case.predictors, case.response, start
            )

        for number, start in enumerate(case.starts, 1):
            fit = fit_from(start)
            found = digits(fit.params, case.certified), digits(fit.stderr, case.errors)
            status, steps = jc.Status(int(fit.solution.status)).name, int(fit.solution.steps)
            precise = fit_in_long_double(path, start) if rounding_shows(fit, case) else fit
            found += (digits(precise.stderr, case.errors),)
            shown = [f"{count:.1f}" for count in found]
            row(path.stem, number, status, steps, *shown[:2], "" if precise is fit else shown[2])
            results.append((status == "CONVERGED", *(count >= DIGITS for count in found), steps))
    if not results:
        raise SystemExit(f"{options.folder} has none of NIST's .dat files.")
    converged, right, errors, precise_errors, steps = np.array(results).T
    print(
        f"\n{len(results)} starts: {(converged & right).sum()} converged to {DIGITS} digits, "
        f"{errors.sum()} with errors to {DIGITS} digits ({precise_errors.sum()} with long double "
        f"where rounding the data shows), median {np.median(steps):g} steps, "
        f"{(converged & (1 - right)).sum()} converged elsewhere"
    )
    raise SystemExit(not (converged & right).all())


if __name__ == "__main__":
    main()
