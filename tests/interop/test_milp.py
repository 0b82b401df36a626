"""`milp`, against SciPy's own."""

import numpy as np
import pytest
from scipy import optimize, sparse

from jaxcon.interop.scipy import milp
from tests.support import close


def test_each_kind_of_variable_agrees_with_highs():
    statuses = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        c, matrix, limits = rng.normal(size=6), rng.normal(size=(4, 6)), 4 * rng.normal(size=4) - 2
        given = {
            "integrality": [0, 1, 2, 3, 1, 0],
            "bounds": optimize.Bounds([-1, -2.5, 1.5, 2, 0, 0], 4.5),
            "constraints": [
                (sparse.csr_array(matrix[:3]), -np.inf, limits[:3]),
                (matrix[3], -1, 1),
            ],
        }
        ours, theirs = milp(c, **given), optimize.milp(c, **given, options={"mip_rel_gap": 0})
        assert (ours.status, ours.success) == (theirs.status, theirs.success)
        assert set(theirs) <= set(ours)
        statuses.add(ours.status)
        if theirs.success:
            close([*ours.x, ours.fun, ours.mip_dual_bound], [*theirs.x, *[theirs.fun] * 2], 1e-5)
        else:
            assert ours.x is None and ours.fun is None
    assert statuses == {0, 2}


def test_defaults_and_verdicts_are_scipys():
    close(milp([1.0, 2], constraints=([1, 1], 1.5, np.inf)).x, [1.5, 0])
    assert milp([1.0], integrality=1, bounds=(0.2, 0.8)).status == 2
    with pytest.warns(optimize.OptimizeWarning, match="time_limit"):
        assert milp([-1.0], integrality=1, options={"time_limit": 5}).status == 3


@pytest.mark.parametrize(
    "given",
    [
        {"c": [[1.0, 2]]},
        {"c": [1.0, np.inf]},
        {"integrality": [1, 4]},
        {"integrality": [1, 1, 1]},
        {"bounds": ([0, 0, 0], 1)},
        {"constraints": ([1, 1, 1], 0, 1)},
        {"constraints": [5]},
    ],
)
def test_bad_arguments_raise_as_in_scipy(given):
    for solver in (optimize.milp, milp):
        with pytest.raises(ValueError):
            solver(**{"c": [1.0, 2]} | given)


def test_a_bound_within_rounding_is_the_whole_number():
    assert milp([-1], integrality=1, bounds=(0, 0.3 / 0.1)).x.tolist() == [3]
