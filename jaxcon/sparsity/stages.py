"""The stage of each variable, and with that the plan of a Riccati sweep.

A variable enters at one stage, and stays as a state up to the last that uses it. So a final time
that all stages share, or an input whose change has a cost, is just one more state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcon.arrays import Shape
from jaxcon.linalg.matrices import Pattern
from jaxcon.linalg.riccati import Blocks, Sweep
from jaxcon.sparsity.dynamics import Dynamics, readings

# A variable that is in no row of the dynamics takes its stage from others, through so many links.
_MOST_LINKS = 4


class _Lives(NamedTuple):
    """For each variable."""

    first: np.ndarray
    last: np.ndarray
    is_input: np.ndarray  # at its first stage


def _couplings(hessian: Pattern, jacobian: Pattern, others: np.ndarray) -> Pattern:
    """A row for each set of variables that must meet in one stage."""
    below, kept = hessian.rows > hessian.columns, np.isin(jacobian.rows, others)
    numbers = jacobian.shape[0] + np.arange(below.sum())
    rows = np.concatenate([jacobian.rows[kept], numbers, numbers])
    columns = np.concatenate([jacobian.columns[kept], hessian.rows[below], hessian.columns[below]])
    return Pattern((jacobian.shape[0] + numbers.size, jacobian.shape[1]), rows, columns)


def _lives(jacobian: Pattern, dynamics: Dynamics, couplings: Pattern) -> _Lives:
    size, stages = jacobian.shape[1], dynamics.times.max() + 2
    times = np.full(jacobian.shape[0], -1)
    times[dynamics.rows] = dynamics.times
    used = times[jacobian.rows] >= 0
    columns, at = jacobian.columns[used], times[jacobian.rows[used]]
    first, pivots = np.full(size, stages), jacobian.columns[dynamics.entries]
    np.minimum.at(first, columns, at)
    first[pivots] = dynamics.times + 1

    def meetings() -> np.ndarray:
        """For each entry of the couplings, the latest stage that is known in its row."""
        latest, known = np.full(couplings.shape[0], -1), np.where(first < stages, first, -1)
        np.maximum.at(latest, couplings.rows, known[couplings.columns])
        return latest[couplings.rows]

    for _ in range(_MOST_LINKS):
        met = meetings()
        learns = (first[couplings.columns] == stages) & (met >= 0)
        np.minimum.at(first, couplings.columns[learns], met[learns])
    unplaced = np.flatnonzero(first == stages)
    first[unplaced] = np.arange(unplaced.size) * stages // max(unplaced.size, 1)
    last = first.copy()
    np.maximum.at(last, columns, at)
    np.maximum.at(last, couplings.columns, meetings())

    is_input = ~np.isin(np.arange(size), pivots)
    # A free first state would widen every stage's inputs, so the sweep ends by solving for it.
    early, later = np.flatnonzero(is_input & (first == 0)), first[is_input & (first > 0)]
    width = np.bincount(later, minlength=1).max()
    is_input[early[np.argsort(last[early], kind="stable")[width:]]] = False
    return _Lives(first, last, is_input)


def _widths(lives: _Lives) -> tuple[int, int]:
    """The most states and inputs in a stage."""
    stages = lives.last.max() + 2
    entering = np.bincount(lives.first + lives.is_input, minlength=stages)
    states = np.cumsum(entering - np.bincount(lives.last + 1, minlength=stages))
    return int(states.max()), int(np.bincount(lives.first[lives.is_input], minlength=1).max())


def _ranks(groups: np.ndarray) -> np.ndarray:
    """Each one's place within its group. They are in order."""
    return np.arange(groups.size) - np.searchsorted(groups, groups)


def _pairs(pattern: Pattern) -> np.ndarray:
    """Each entry, with itself and each earlier one of its row."""
    counts = _ranks(pattern.rows) + 1
    later = np.repeat(np.arange(counts.size), counts)
    return np.stack([later, later - _ranks(later)], 1)


def _sweep(hessian: Pattern, jacobian: Pattern, dynamics: Dynamics, lives: _Lives) -> Sweep:
    size, stages, (states, inputs) = jacobian.shape[1], lives.last.max() + 1, _widths(lives)
    both = states + max(inputs, 1)
    # One slot for each variable at each stage of its life.
    variables = np.repeat(np.arange(size), lives.last - lives.first + 1)
    age = _ranks(variables)
    at, is_input = lives.first[variables] + age, lives.is_input[variables] & (age == 0)
    order, slots = np.argsort(2 * at + is_input, kind="stable"), np.empty_like(at)
    slots[order] = _ranks((2 * at + is_input)[order]) + states * is_input[order]
    born = np.flatnonzero(age == 0)

    def slot(variable: np.ndarray, stage: np.ndarray) -> np.ndarray:
        return slots[born[variable] + stage - lives.first[variable]]

    entering = np.full((stages, both), size)
    entering[lives.first, slots[born]] = np.arange(size)
    pivots, times = jacobian.columns[dynamics.entries], np.full(jacobian.shape[0], -1)
    times[dynamics.rows] = dynamics.times
    defining = np.full((stages, states), pivots.size)
    defining[dynamics.times, slots[born[pivots]]] = np.arange(pivots.size)
    target = np.zeros(jacobian.shape[0], int)
    target[dynamics.rows] = slots[born[pivots]]

    is_dynamic = times[jacobian.rows] >= 0
    slopes, copies = np.full((stages, states, both), is_dynamic.size), np.flatnonzero(age > 0)
    slopes[at[copies] - 1, slots[copies], slots[copies - 1]] = is_dynamic.size + 1
    entries = np.setdiff1d(np.flatnonzero(is_dynamic), dynamics.entries)
    rows, columns = jacobian.rows[entries], jacobian.columns[entries]
    slopes[times[rows], target[rows], slot(columns, times[rows])] = entries

    others, other_entries = np.flatnonzero(times < 0), np.flatnonzero(~is_dynamic)
    numbers = np.searchsorted(others, jacobian.rows[other_entries]).astype(np.int32)
    of_others = Pattern((others.size, size), numbers, jacobian.columns[other_entries])
    pairs, lower = _pairs(of_others), hessian.lower
    ends = [
        np.concatenate([side[lower], np.arange(size), of_others.columns[pairs[:, k]]])
        for k, side in enumerate((hessian.rows, hessian.columns))
    ]
    keys, places = np.unique(ends[0].astype(np.int64) * size + ends[1], return_inverse=True)
    one, other = np.divmod(keys, size)
    stage, curvatures = (
        np.maximum(*lives.first[[one, other]]),
        np.full((stages, both, both), keys.size),
    )
    for row, column in ((one, other), (other, one)):
        curvatures[stage, slot(row, stage), slot(column, stage)] = np.arange(keys.size)
    is_empty = np.ones((stages, both), bool)
    is_empty[at, slots] = False
    empty_stages, empty_slots = np.nonzero(is_empty)
    curvatures[empty_stages, empty_slots, empty_slots] = keys.size + 1

    tables = {
        "dynamics": dynamics.rows,
        "pivots": pivots,
        "pivot_entries": dynamics.entries,
        "others": others,
        "other_entries": other_entries,
        "pairs": pairs,
        "places": places[lower.size :],
        "defining": defining,
        "entering": entering,
        "homes": lives.first * both + slots[born],
    }
    return Sweep(
        of_others=of_others,
        sums=keys,
        curvatures=Blocks.of(curvatures, keys.size, is_symmetric=True),
        slopes=Blocks.of(slopes, is_dynamic.size),
        starts_free=not is_empty[0, :states].all(),
        **{name: table.astype(np.int32) for name, table in tables.items()},
    )


def find_sweep(
    hessian: Pattern, jacobian: Pattern, shapes: Sequence[Shape], most_products: float
) -> Sweep | str:
    """The cheapest, or why there is none. The equalities come first, in these shapes."""
    found = []
    for dynamics in readings(jacobian, shapes):
        others = np.setdiff1d(np.arange(jacobian.shape[0]), dynamics.rows)
        lives = _lives(jacobian, dynamics, _couplings(hessian, jacobian, others))
        states, inputs = _widths(lives)
        products = 2 * (dynamics.times.max() + 2) * (states + inputs) ** 3
        found.append((-dynamics.rows.size, products, states, dynamics, lives))
    if not found:
        return "its equalities do not each give one new variable from those before"
    affordable = [reading for reading in found if reading[1] <= most_products]
    if not affordable:
        return f"its rows or its objective link {min(r[2] for r in found):,} variables across time"
    return _sweep(hessian, jacobian, *min(affordable, key=lambda reading: reading[:2])[3:])
