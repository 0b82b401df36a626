"""Building only what runs, and saying so when that is long."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.native import machine
from jaxcon.reporting import waiting
from tests.backends.harness import pooled_call
from tests.support import close, converged, output_of, python


def test_an_eager_call_builds_the_robust_solver_only_when_a_problem_needs_it(process):
    def solve(room):
        disk = jc.Inequality(lambda x: room - x @ x)
        return jc.minimize(lambda x: x[0] + x[1] ** 2, jnp.zeros(2), constraints=disk)

    close(converged(solve(4.0)).fun, -2)
    assert process.compiled == 1
    assert solve(-1.0).status == jc.Status.INFEASIBLE
    close(converged(solve(9.0)).fun, -3)
    assert process.compiled == 2


def test_a_kernel_rounds_alike_with_and_without_effort(monkeypatch):
    def cancelled(effort):
        monkeypatch.setattr(machine, "EFFORT", effort)
        return jax.jit(lambda a, b: pooled_call(lambda: a * a - b))(1 + 2.0**-30, 1 + 2.0**-29)

    assert cancelled(0) == cancelled(1) and float(cancelled(0)) in (0, 2.0**-60)


def test_lifted_norms_are_one_stack_of_cones_and_keep_their_derivative():
    corners = np.array([[0.0, 0], [2, 0], [2, 2], [0, 2]])

    def median(shift):
        return jc.minimize(lambda x: sum(jnp.linalg.norm(x - c - shift) for c in corners), [0.3, 0])

    x, slope = jax.jvp(lambda shift: median(shift).x, (np.zeros(2),), (np.array([1.0, 2]),))
    close([x, slope], [[1, 1], [1, 2]])


def test_a_list_of_matrices_has_a_multiplier_for_each():
    def blocks(x):
        return [jnp.array([[x[k], k + 1.0], [k + 1.0, x[k]]]) for k in range(3)]

    found = converged(jc.minimize(jnp.sum, np.zeros(3), constraints=jc.Semidefinite(blocks)))
    close(found.x, [1, 2, 3])
    close(found.multipliers.constraints[0], [[[0.5, -0.5], [-0.5, 0.5]]] * 3)


@pytest.mark.parametrize("quiet", ["", "1"])
def test_a_long_compile_says_what_it_builds_and_what_would_shorten_it(quiet, monkeypatch, capsys):
    monkeypatch.setenv("JAXCON_QUIET", quiet)
    monkeypatch.setenv("JAXCON_CACHE_DIR", "")
    monkeypatch.setattr(waiting, "LONG_SECONDS", 0)
    has_spoken, line, compile_text = threading.Event(), waiting._line, machine.compile_text
    monkeypatch.setattr(waiting, "_line", lambda *args: (has_spoken.set(), line(*args))[1])

    def held(*args):
        has_spoken.wait(0 if quiet else 60)  # The limit is there to catch a hang.
        return compile_text(*args)

    monkeypatch.setattr(machine, "compile_text", held)
    jc.minimize(lambda x: sum((x - k) ** 2 for k in range(200 + len(quiet))), 0.0)
    for thread in threading.enumerate():
        if thread.name == "jaxcon-watch":
            thread.join()
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == (0 if quiet else 1)
    words = "1 variable,", "vmap or scan", "JAXCON_CACHE_DIR is empty", "JAXCON_QUIET"
    assert all(word in line for word in words for line in lines)


def test_importing_jaxcon_leaves_out_what_few_solves_need():
    code = "import sys, jaxcon; print(*sys.modules)"
    heavy = {"optax", "scipy.linalg", "scipy.sparse", "scipy.special", "tqdm"}
    assert "jaxcon" in (modules := set(output_of(python(code)).split())) and not modules & heavy
