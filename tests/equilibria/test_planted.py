"""Monotone problems with planted answers, in other units and with far bounds."""

import jax
import numpy as np
import pytest

from tests import planted
from tests.support import close, sampled


def dressed(seed, count):
    problems, rng = planted.draw(seed, count), np.random.default_rng(seed)
    units = 10 ** (rng.uniform(-6, 6, (count, planted.SIZE)) * (rng.random((count, 1)) < 0.3))
    box = np.where(rng.random(count) < 0.5, 10.0 ** rng.integers(2, 21, count), np.inf)
    skews = rng.normal(size=(count, planted.SIZE, planted.SIZE)) * rng.choice(
        [0.3, 3], (count, 1, 1)
    )
    return problems.disguised(units=units, box=box), skews


@pytest.mark.parametrize("family", sampled(zip(planted.FAMILIES), lambda name: name == "softmax"))
def test_the_answers_and_their_derivatives(family):
    problems, skews = dressed(0, 600)

    @jax.jit
    @jax.vmap
    def solve(problem, skew, shift):
        def balance(shift):
            return problem.balance(family, skew, shift)[::-1]

        return jax.jvp(balance, (shift,), (1.0,), has_aux=True)

    step, zeros = 1e-4, np.zeros(600)
    x, slopes, status = solve(problems, skews, zeros)
    assert np.mean(status == 0) >= 0.995
    close(x[status == 0], problems.answer[status == 0], 1e-4)
    (ahead, _, first), (behind, _, second) = (
        solve(problems, skews, zeros + h) for h in (step, -step)
    )
    is_smooth = (problems.slacks[:, -1] > 0) & (status + first + second == 0)
    close(slopes[is_smooth], (ahead - behind)[is_smooth] / (2 * step), 1e-3)
