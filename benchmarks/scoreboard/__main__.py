"""Every set and benchmark, problem by problem, beside a given commit.

python -m benchmarks.scoreboard COMMIT FOLDER [--short] [--misses] [--only PART ...]

The folder holds `globallib.json` and the folders `nist`, `qp`, `infeasible` and `sdp`, in the forms
that their own benchmarks read. A part is a set's name, or `speed`. Verdicts are kept in
`.scoreboard` for each version of the source, so a run goes on from where it was stopped. Times are
always taken anew, with the two versions in turns.
"""

import argparse
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version as installed
from pathlib import Path

from benchmarks.scoreboard.versions import Worker, of_commit, of_working_tree

# Paths that turn on rounding come and go, and so does the machine's speed.
MOST_LOST, MOST_SLOWER = 1, 1.2
# Compiled programs pile up in a process, so each takes only this many problems.
PROBLEMS_PER_WORKER = 24
SECONDS_PER_PROBLEM, SECONDS_OF_TURNS, FEWEST_TURNS = 300, 4, 5
RANKS = {"right": 0, "failed": 1, "false": 2}


def verdicts(version, title, names, options):
    """Each problem's outcome and words."""
    path = version.folder / f"{title}-jax-{installed('jax')}.jsonl"
    known = dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}

    def solve_all(left):
        while left:
            with Worker(version) as worker:
                while left:
                    name, is_sound = left.pop(0), True
                    try:
                        known[name] = worker.call(
                            "sets", "solve", title, options.data, name, seconds=SECONDS_PER_PROBLEM
                        )
                    except RuntimeError as error:
                        known[name], is_sound = ("failed", str(error)), False
                    with path.open("a") as file:
                        print(json.dumps([name, known[name]]), file=file)
                    if not is_sound:
                        break

    left = [name for name in names if name not in known]
    size = min(PROBLEMS_PER_WORKER, len(left) // (2 * options.workers) + 1)
    with ThreadPoolExecutor(options.workers) as pool:
        list(pool.map(solve_all, (left[k : k + size] for k in range(0, len(left), size))))
    return {name: known[name] for name in names}


def compare_set(versions, title, names, options):
    """Prints what changed, and gives the complaints."""
    now, count = verdicts(versions[1], title, names, options), len(names)
    if options.misses:
        names = [name for name in names if now[name][0] != "right"]
    before = verdicts(versions[0], title, names, options)
    right, false = (
        [sum(found[name][0] == word for name in names) for found in (before, now)]
        for word in ("right", "false")
    )
    print(
        f"{title}: {count - len(names) + right[1]} of {count} right and {false[1]} false; "
        f"{'of those missed, ' * options.misses}{versions[0].title} has {right[0]} and {false[0]}"
    )
    for name in names:
        change = RANKS[now[name][0]] - RANKS[before[name][0]]
        if change or now[name][0] != "right":
            word = "WORSE" if change > 0 else "better" if change else "same"
            print(f"  {word:<7}{name}: {', '.join(now[name])}; was {', '.join(before[name])}")
    complaints = [f"{title} lost {right[0] - right[1]}"] * (right[0] - right[1] > MOST_LOST)
    newly_false = (n for n in names if now[n][0] == "false" and before[n][0] != "false")
    return complaints + [f"{name} of {title} is false" for name in newly_false]


def compare_speed(versions, name):
    with Worker(versions[0]) as old, Worker(versions[1]) as new, ThreadPoolExecutor(2) as pool:
        calls = [partial(worker.call, "timings", "seconds", name) for worker in (old, new)]
        first, turns = list(pool.map(lambda call: call(), calls)), []
        end = time.monotonic() + SECONDS_OF_TURNS
        while len(turns) < FEWEST_TURNS or time.monotonic() < end:
            turns.append([call() for call in calls])
    before, now = map(min, zip(*turns, strict=True))
    is_worse = now > MOST_SLOWER * before
    print(
        f"  {'WORSE' if is_worse else '':<7}{name}: {1e3 * now:,.1f} ms, {now / before:.2f} of "
        f"what it took; first call {first[1]:.1f} s, was {first[0]:.1f}"
    )
    return [f"{name} takes {now / before:.2f} times as long"] * is_worse


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("data", type=lambda text: Path(text).resolve())
    parser.add_argument("--short", action="store_true", help="a sample, in a quarter of an hour")
    parser.add_argument("--misses", action="store_true", help="COMMIT solves only what is missed")
    parser.add_argument("--only", nargs="+", metavar="PART")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--of", metavar="COMMIT", help="score this in place of the working tree")
    options, complaints = parser.parse_args(), []
    versions = of_commit(options.commit), of_commit(options.of) if options.of else of_working_tree()
    with Worker(versions[1]) as index:
        parts = [*index.call("sets", "titles"), "speed"]
        if unknown := set(options.only or ()) - set(parts):
            raise SystemExit(f"There is no part {', '.join(unknown)}. Choose from {parts}.")
        for title in options.only or parts:
            if title == "speed":
                print("speed:")
                for name in index.call("timings", "names", options.short):
                    complaints += compare_speed(versions, name)
            elif names := index.call("sets", "names", title, options.data, options.short):
                complaints += compare_set(versions, title, names, options)
            else:
                raise SystemExit(f"{options.data} has no problems of the set {title}.")
    print(f"\nWorse than {options.commit}: {'; '.join(complaints) or 'nothing'}.")
    raise SystemExit(bool(complaints))


if __name__ == "__main__":
    main()
