"""jaxcon beside the strongest rival for each job, compiled whole and run on every core.

python -m benchmarks.rivals BLASFEO [NAME ...]

It needs gcc, and pip fetches DAQP's source.
BLASFEO is the path of a `libblasfeo.so` 0.1.4 with vector instructions, such as conda-forge's.
An empty path takes the one in CasADi's wheel, which has none and costs fatrop half of its speed.
"""

import ctypes
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks.timing import begin, header, race, row, timed

# A shared machine has slow spells of several seconds, which a race must outlast.
SECONDS_OF_TURNS, FEWEST_TURNS = 12, 3


def run(name, prepare):
    with tempfile.TemporaryDirectory() as folder:
        rival, *calls, agree = prepare(Path(folder))
    answers = [timed(call)[1] for call in calls]
    turns = int(SECONDS_OF_TURNS / sum(race(*calls, rounds=1)))
    counts = np.array([len(jax.tree.leaves(found)[0]) for found in answers])
    ours, theirs = counts / race(*calls, rounds=max(turns, FEWEST_TURNS))
    share = np.mean(agree(*answers))
    row(name, f"{ours:,.0f}", f"{share:.0%}", f"{rival}, {theirs:,.0f}", f"{ours / theirs:.2f}")
    return ours / theirs


def main():
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    if sys.argv[1]:
        ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)  # before CasADi can load its own
    else:
        print("With no BLASFEO, fatrop runs in a slower form, without vector instructions.")
    from benchmarks.rivals.races import RACES

    begin()
    header("race", "jaxcon, solves/s", "agree", "rival", "ratio")
    ratios = [run(name, RACES[name]) for name in sys.argv[2:] or RACES]
    print(f"\nThe geometric mean is {np.exp(np.log(ratios).mean()):.2f}.")


if __name__ == "__main__":
    main()
