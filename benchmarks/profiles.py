"""Profile-likelihood intervals of NIST's regressions, beside lmfit's.

python -m benchmarks.profiles FOLDER [NAME ...]

The folder is as for `nist.py`. Both start from the certified values, and the level is 95%.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import lmfit
import numpy as np

import jaxcon as jc
from benchmarks.nist import read
from benchmarks.timing import begin, header, row, timed

LEVEL = 0.95
# Of an interval's width.
AGREEMENT = 1e-4


def by_jaxcon(case):
    def model(x, b):
        return case.model(b, *x, jnp)

    @jax.jit
    def intervals(response):
        fit = jc.curve_fit(model, case.predictors, response, case.certified)
        return jnp.stack(jc.fit_intervals(model, case.predictors, response, fit, level=LEVEL))

    jax.block_until_ready(intervals(case.response))
    return timed(lambda: intervals(case.response))


def by_lmfit(case):
    """In units of the certified errors, since its tolerances are absolute."""

    def residuals(params):
        b = case.certified + case.errors * (np.array(params) - 1)
        return case.model(b, *case.predictors, np) - case.response

    def intervals():
        start = lmfit.create_params(**{f"b{k}": 1.0 for k in range(case.certified.size)})
        minimizer = lmfit.Minimizer(residuals, start, nan_policy="propagate")
        found = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[LEVEL])
        ends = np.array([[own[0][1], own[-1][1]] for own in found.values()]).T
        return case.certified + case.errors * (ends - 1)

    try:
        with warnings.catch_warnings(action="ignore"):
            return timed(intervals)
    except (ValueError, lmfit.minimizer.MinimizerException):
        return np.nan, np.full((2, case.certified.size), np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    begin()
    header("problem", "ends", "finite", "lmfit's", "that agree", "worst", "ms", "lmfit, ms")
    counts, ratios = [], []
    for path in sorted(options.folder.glob("*.dat")):
        if options.names and path.stem not in options.names:
            continue
        case = read(path)
        (seconds, ours), (their_seconds, theirs) = by_jaxcon(case), by_lmfit(case)
        with np.errstate(invalid="ignore"):
            errors = np.abs(ours - theirs) / np.diff(ours, axis=0)
        errors[:, ~np.isfinite(ours).all(0)] = np.nan  # An infinite width would excuse anything.
        counts.append([ours.size, *(np.isfinite(e).sum() for e in (ours, theirs))])
        counts[-1].append((errors <= AGREEMENT).sum())
        ratios.append(their_seconds / seconds)
        times = (f"{1e3 * own:.1f}" for own in (seconds, their_seconds))
        row(path.stem, *counts[-1], f"{np.nanmax(errors, initial=0):.1e}", *times)
    ends, ours, theirs, agreeing = np.array(counts).T
    print(
        f"\nOf {ends.sum()} ends, jaxcon finds {ours.sum()} and lmfit {theirs.sum()}, and "
        f"{agreeing.sum()} agree. All agree on {(agreeing == ends).sum()} of {ends.size} problems. "
        f"lmfit takes {np.nanmedian(ratios):.0f} times as long, as a median."
    )


if __name__ == "__main__":
    main()
