"""A new process finds what an equal solve left, and never what another one did."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import jaxcon as jc
from jaxcon.caching import store
from jaxcon.native import cuda, machine
from jaxcon.staging.code import Traced
from jaxcon.staging.digest import digest_of
from tests.support import close, converged

TARGETS = np.array([-1.0, 0.25, 0.5, 3.0])


def clipped(target, **options):
    return jc.minimize(lambda x: (x - target) ** 2, 0.5, domain=jc.Interval(0, 1), **options)


def digest(function, *examples):
    return digest_of(Traced.of(function, *examples or [1.0]))


WAYS = {
    "eager": (lambda: [clipped(target).x for target in TARGETS], [0, 0.25, 0.5, 1]),
    "jit": (lambda: jax.jit(lambda t: clipped(t).x)(0.25), 0.25),
    "batch": (lambda: jc.batch(lambda t: clipped(t).x)(TARGETS), [0, 0.25, 0.5, 1]),
    "vmap of grad": (lambda: jax.vmap(jax.grad(lambda t: clipped(t).x))(TARGETS), [0, 1, 1, 0]),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_hit_traces_no_solver_and_compiles_no_kernel(way, process):
    run, expected = WAYS[way]
    close(run(), expected)
    assert process.traced and process.compiled
    process.restart()
    close(run(), expected)
    assert process.traced == process.compiled == 0


def test_a_cuda_kernel_is_kept(process):
    def lowered():
        with jc.backend("native"):
            traced = jax.jit(jax.vmap(lambda t: clipped(t, solver=jc.Newton()).x)).trace(TARGETS)
            return traced.lower(lowering_platforms=("cuda",)).as_text()

    first = lowered()
    process.restart()
    assert cuda.TARGET in first and lowered() == first
    assert process.traced == process.compiled == 0


def test_an_eager_call_on_the_xla_route_is_kept_with_its_call_of_lapack(process):
    def run():
        with jc.backend("xla"):
            return jc.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(9))

    close(converged(run()).x, np.ones(9))
    process.restart()
    close(converged(run()).x, np.ones(9))
    assert process.traced == 0


def test_a_solver_that_has_no_digest_is_traced_again_but_not_compiled(process):
    def run(rate):
        process.restart()
        solver = jc.Optax(optax.sgd(rate))
        return jc.minimize(lambda x: (x - 1) ** 2 / 2, 0.0, solver=solver, max_steps=1).x

    close([run(0.25), run(0.5), run(0.25)], [0.25, 0.5, 0.25])
    assert process.traced and not process.compiled


def test_equal_solves_in_one_program_are_built_once(process):
    close(jax.jit(lambda a, b: clipped(a).x + clipped(b).x)(0.25, 2.0), 1.25)
    assert process.compiled == 2  # the first try and the robust solver


def with_slope(slope):
    """The identity, whose rule gives it this slope."""
    function = jax.custom_jvp(lambda t: t)
    function.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0]))
    return function


def answer(inner, **options):
    """Where `inner(x)` is zero."""
    return jc.minimize(lambda x: inner(x) ** 2, 0.0, solver=jc.Newton(), **options)


class Floor(jc.Set):
    level = 0.0

    def forward(self, u):
        return Floor.level + jnp.exp(u)

    def inverse(self, x):
        return jnp.log(x - Floor.level)

    def bounds(self, x):
        return Floor.level, None


def above_floor(level):
    Floor.level = level
    return jc.minimize(jnp.square, 5.0, domain=Floor(), solver=jc.Newton()).x


def in_inner_jit(number):
    table = np.array([0.0, number])
    return answer(jax.jit(lambda x: x - jnp.sum(table))).x


def by_rule(slope):
    return jax.grad(lambda t: answer(lambda x: x - with_slope(slope)(t)).x)(1.0)


def by_branch_of_a_rule(slope):
    difference = jax.custom_jvp(lambda x, t: x - t)

    def rule(primals, tangents):
        dx, dt = (0.0 if type(d) is SymbolicZero else d for d in tangents)
        return difference(*primals), dx - (slope if type(tangents[0]) is SymbolicZero else 1) * dt

    difference.defjvp(rule, symbolic_zeros=True)
    return jax.grad(lambda t: answer(lambda x: difference(x, t)).x)(1.0)


def long(x):
    """The identity, in so many operations that a solver calls them and does not copy them."""
    for _ in range(40):
        x = -x
    return x


# Each gives its argument.
CHANGES = {
    "literal": lambda number: answer(lambda x: x - number).x,
    "array in an inner jit": in_inner_jit,
    "bound": lambda number: answer(lambda x: x, domain=jc.HalfLine(lower=number)).x,
    "custom rule": by_rule,
    "branch of a rule": by_branch_of_a_rule,
    "global of a custom set": above_floor,
    "max_steps": lambda n: 1.0 * answer(lambda x: jnp.exp(x) - 1e3, max_steps=int(n)).steps,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gets_its_own_answer(change, process):
    for number in (1.0, 2.0):
        process.restart()
        close(jax.jit(lambda number=number: CHANGES[change](number))(), number)


@pytest.mark.parametrize("change", ["array in an inner jit", "custom rule"])
def test_a_change_gets_its_own_answer_in_an_eager_call(change, process):
    for number in (1.0, 2.0):
        process.restart()
        close(CHANGES[change](number), number)


def test_an_eager_call_sees_another_branch_of_a_rule_in_the_same_process():
    close([by_branch_of_a_rule(1.0), by_branch_of_a_rule(2.0)], [1, 2])


def test_an_eager_batch_does_not_read_an_equal_array_of_an_earlier_call():
    def solved(table, count):
        total = jax.jit(lambda t: jnp.sum(table * t))
        return jax.vmap(lambda t: answer(lambda x: x - total(t)).x)(jnp.ones(count))

    earlier = np.array([1.0, 2.0])
    close(solved(earlier, 2), [3, 3])
    earlier[:] = 50
    close(solved(np.array([1.0, 2.0]), 3), [3, 3, 3])


def test_an_array_that_changes_before_its_kernel_is_built_spoils_no_entry(process):
    def traced(table):
        return jax.jit(lambda: answer(lambda x: x - jnp.sum(table)).x).trace()

    table = np.array([1.0, 0.0])
    first = traced(table)
    table[1] = 5
    first.lower().compile()
    close(traced(np.array([1.0, 0.0])).lower().compile()(), 1)
    process.restart()
    close(traced(np.array([1.0, 0.0])).lower().compile()(), 1)


def test_a_long_function_never_runs_an_array_that_another_has_changed():
    def solve(table, **options):
        return jc.minimize(
            jax.jit(lambda x: (long(x) - table.sum() + (x * table)[1]) ** 2), 0.0, **options
        ).x

    buffer = np.array([1.0, 0.0])
    close(solve(buffer, solver=jc.Newton()), 1)
    buffer[1] = 7
    close(solve(np.array([1.0, 0.0])), 1)


def test_a_long_function_may_have_a_rule_that_closes_over_a_traced_value():
    close(jax.jit(lambda slope: answer(lambda x: with_slope(slope)(long(x)) - 2).x)(1.0), 2)


def test_indices_that_change_in_each_call_do_not_fill_the_folder(folder):
    counts, rng = [], np.random.default_rng(0)
    for _ in range(8):
        order = rng.permutation(64)
        found = jc.minimize(lambda x, at=order: jnp.sum((x[at] - np.arange(64)) ** 2), np.zeros(64))
        close(found.x[order], np.arange(64))
        counts.append(len(list(folder.iterdir())))
    assert counts[-1] == counts[-3]


def test_the_users_containers_come_back_as_they_were_given(process):
    class Pair(NamedTuple):
        a: float

    @jax.tree_util.register_dataclass
    @dataclass
    class Named:
        a: float
        name: str = field(metadata={"static": True})

    for start in (Pair(0.0), Named(0.0, "first"), Named(0.0, "second")):
        process.restart()
        found = jc.minimize(lambda p: (p.a - 2) ** 2, start).x
        chex.assert_trees_all_equal_structs(found, start)
        close(found.a, 2)


def test_a_rule_counts_at_each_level_that_a_solver_differentiates():
    def with_curvature(curvature):
        function = jax.custom_jvp(lambda t: t)
        function.defjvp(lambda p, t: (function(*p), with_slope(curvature)(p[0]) * t[0]))
        return function

    assert digest(with_curvature(1.0)) == digest(with_curvature(1.0)) is not None
    assert digest(with_curvature(1.0)) != digest(with_curvature(2.0))


@pytest.mark.parametrize("compiled", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_second_derivative_reads_a_third_level_of_rules(compiled, process):
    def through(third):
        """Zero, with no first or second derivative, and this third one."""
        function = with_slope(third)
        for _ in range(2):
            outer = jax.custom_jvp(lambda t: 0 * t)
            outer.defjvp(lambda p, t, f=function, g=outer: (g(*p), f(p[0]) * t[0]))
            function = outer
        return function

    def curvature(third):
        def solve(t):
            return jc.minimize(lambda x: (long(x) - t) ** 2 / 2 + through(third)(x), 0.5).x

        return compiled(jax.grad(jax.grad(solve)))(0.0)

    close([curvature(1.0), curvature(2.0)], [-1, -2])


def test_jaxs_settings_count(process):
    def drawn():
        return jax.random.uniform(jax.random.key(0), (2,))[0]

    for is_partitionable in (True, False):
        process.restart()
        with jax.threefry_partitionable(is_partitionable):
            close(answer(lambda x: x - drawn()).x, drawn())


def test_another_processor_or_version_compiles_again(process, monkeypatch):
    def compiles():
        process.restart()
        close(answer(lambda x: x - 1).x, 1)
        return bool(process.compiled)

    assert compiles() and not compiles()
    other = machine.host()._replace(features="")
    monkeypatch.setattr(machine, "host", lambda: other)
    assert compiles()
    monkeypatch.setattr(store, "SOFTWARE", b"another")
    assert compiles()


def test_the_digest_of_the_software_covers_each_version_and_jaxcons_code(tmp_path, monkeypatch):
    package = shutil.copytree(Path(jc.__file__).parent, tmp_path / "jaxcon")
    monkeypatch.setattr(store, "__file__", str(package / "caching/store.py"))
    digests = [store._software()]
    assert digests == [store.SOFTWARE]
    for name in ("solvers/newton.py", "native/handler.ll"):
        (package / name).write_text((package / name).read_text() + "\n")
        digests.append(store._software())
    for library in ("jax", "jaxlib.version", "llvmlite", "numpy", "scipy"):
        monkeypatch.setattr(f"{library}.__version__", "99")
        digests.append(store._software())
    assert len(set(digests)) == len(digests)


def test_what_may_behave_in_unseen_ways_has_no_digest():
    foreign = Primitive("sin")
    foreign.def_abstract_eval(lambda x: x)
    mlir.register_lowering(foreign, mlir.lower_fun(jnp.cos, multiple_results=False))
    ad.deflinear2(foreign, lambda cotangent, _: [cotangent])
    assert digest(jnp.sin) is not None
    assert digest(foreign.bind) is None
    assert digest(lambda x: jax.pure_callback(lambda a: a, x, x)) is None
    assert digest(lambda x: (jax.debug.print("{}", x), x)[1]) is None
    assert digest_of(jax.tree_util.Partial(jnp.add, 1)) is None
    noisy = jax.custom_jvp(lambda t: t)
    noisy.defjvp(lambda p, t: (jax.debug.print("{}", p[0], ordered=True), (p[0], t[0]))[1])
    assert digest(noisy) is None
