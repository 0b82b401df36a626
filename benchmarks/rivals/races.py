"""Each race gives its rival's name, the two calls, and which of their answers agree."""

from functools import partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks import cones, quadrotor
from benchmarks.peers import TOL
from benchmarks.rivals import solvers
from benchmarks.rivals.solvers import Stage
from benchmarks.workloads import WORKLOADS

# Of the largest entry. The solvers' tolerances are on residuals, which pin `x` less closely.
_SAME_POINT, _SAME_COST = 5e-3, 1e-6
_NOTHING = casadi.SX(0, 1)


def _ours(solve, *data):
    return partial(jax.jit(jax.vmap(solve)), *jax.device_put(data))


def _same_points(ours, theirs):
    ours = np.reshape(ours, (len(ours), -1))[: len(theirs)]
    return abs(ours - theirs).max(1) <= _SAME_POINT * abs(theirs).max(1)


def _workload(name):
    workload = WORKLOADS[name]
    return workload, workload.data(), _ours(lambda p: workload.solve(p).x, workload.data())


def hs71(folder):
    workload, data, ours = _workload("hs71")
    return "CasADi's SQP", ours, partial(solvers.sqp(folder, workload), data[:4096]), _same_points


def portfolio(folder):
    _, data, ours = _workload("portfolio")
    statements = """
  double *returns = data, *variances = data + N, (*loadings)[N] = (void *)(data + 2 * N);
  memset(hessian, 0, sizeof hessian);
  for (int i = 0; i < N; i++) {
    hessian[i * N + i] = 4 * variances[i];
    for (int k = 0; k < 3; k++)
      for (int j = 0; j < N; j++) hessian[i * N + j] += 4 * loadings[k][i] * loadings[k][j];
    linear[i] = -returns[i], rows[i] = 1, upper[i] = 0.2;
  }
  lower[N] = upper[N] = 1;"""
    rival = solvers.daqp(folder, 16, 16, np.arange(17) == 16, statements)
    return "DAQP", ours, partial(rival, data), _same_points


def unicycle(folder):
    """fatrop takes it in stages, with the position and the heading as states."""
    workload, data, ours = _workload("unicycle")
    x, u, p = (casadi.SX.sym(*symbol) for symbol in (("x", 3), ("u", 2), ("p", 4)))
    heading, z = x[2] + 0.2 * u[1], casadi.vertcat(x, u)
    moved = x + 0.2 * casadi.vertcat(u[0] * casadi.cos(heading), u[0] * casadi.sin(heading), u[1])
    far, room = casadi.sumsqr(x[:2] - p[:2]), casadi.sumsqr(x[:2] - p[2:]) - 0.3**2
    middle = Stage(z, p, far + 0.1 * casadi.sumsqr(u), moved, room)
    last = Stage(x, p, far, _NOTHING, room)
    solver, sides = solvers.fatrop(middle._replace(room=_NOTHING), middle, last, 15, tol=TOL)
    start, low, high = (
        np.tile([0.0, 0, 0, *u], (16, 1)) for u in ((0.1, 0), (0, -1.5), (1.5, 1.5))
    )
    start[:, 0], low[1:, :3], high[1:, :3] = 0.02 * np.arange(16), -np.inf, np.inf
    start, low, high = (table.ravel()[:-2] for table in (start, low, high))
    given = casadi.MX.sym("data", 4)
    plan = solver(x0=start, p=given, lbx=low, ubx=high, **sides)["x"]
    rival = solvers.compile_fatrop(folder, given, casadi.vertcat(plan[3::5], plan[4::5]))

    @jax.vmap
    def is_as_good(ours, theirs, p):
        """There is a way around each side of the obstacle."""
        costs = [workload.objective(x, p, jnp) for x in (ours, theirs)]
        is_clear = workload.inequality(ours, p, jnp).min() > -_SAME_COST
        return is_clear & (costs[0] <= costs[1] * (1 + _SAME_COST))

    some = data[:256]
    return "fatrop", ours, partial(rival, some), lambda a, b: is_as_good(a[: len(b)], b, some)


def friction_cones(folder):
    wanted = cones.wanted_wrenches()
    hessian = cones.WRENCH.T @ cones.WRENCH + cones.EFFORT * np.eye(12)
    linear = -wanted[:8192] @ cones.WRENCH
    rival = solvers.qocogen(folder, hessian, cones.CONE_ROWS, [3] * 4)

    def same_costs(*answers):
        forces = (np.reshape(x, (-1, 12))[: len(linear)] for x in answers)
        costs = (np.sum(f * (f @ hessian / 2 + linear), 1) for f in forces)
        return np.isclose(*costs, _SAME_COST, _SAME_COST)

    ours = _ours(lambda w: cones.contact_forces(w).x, wanted)
    return "QOCOGEN", ours, partial(rival, linear), same_costs


def _hover_by_fatrop(folder, **settings):
    """From a guess of the plan, whose first state is held, to the plan."""
    folder.mkdir()
    x, u, horizon = casadi.SX.sym("x", 12), casadi.SX.sym("u", 4), quadrotor.HORIZON
    error, effort = casadi.dot(quadrotor.WEIGHTS, x**2) / 2, casadi.sumsqr(u - quadrotor.HOVER) / 2
    following = quadrotor.advance(x, u, casadi, casadi.vcat)
    stage = Stage(casadi.vertcat(x, u), _NOTHING, error + effort, following, _NOTHING)
    last = Stage(x, _NOTHING, quadrotor.LAST_WEIGHT * error, _NOTHING, _NOTHING)
    solver, sides = solvers.fatrop(stage, stage, last, horizon, tol=quadrotor.TOL, **settings)
    guess = casadi.MX.sym("guess", 16 * horizon + 12)
    for name, thrust, state in (("lbx", 0, -np.inf), ("ubx", quadrotor.MOST_THRUST, np.inf)):
        sides[name] = casadi.vertcat(guess[:12], np.tile([thrust] * 4 + [state] * 12, horizon))
    return solvers.compile_fatrop(folder, guess, solver(x0=guess, **sides)["x"])


def hover(form, folder):
    (firsts, later), rival = quadrotor.first_states(), _hover_by_fatrop(folder / "cold")
    stage = np.hstack([firsts, np.full((len(firsts), 4), quadrotor.HOVER)])
    guesses = np.hstack([*[stage] * quadrotor.HORIZON, firsts])
    if form == "warm":
        guesses = np.hstack([later, rival(guesses)[:, 12:]])
        rival = _hover_by_fatrop(folder / form, mu_init=1e-5, bound_push=1e-4, bound_frac=1e-4)
        earlier = _ours(quadrotor.by_shooting, firsts)()
        ours = _ours(lambda x, old: quadrotor.by_shooting(x, warm_start=old).x[1], later, earlier)
    elif form == "rollout":
        ours = _ours(lambda x: quadrotor.by_rollout(x).x, firsts)
    else:
        ours = _ours(lambda x: quadrotor.by_shooting(x).x[1], firsts)
    is_thrust = np.arange(guesses.shape[1]) % 16 >= 12
    return "fatrop", ours, partial(rival, guesses), lambda a, b: _same_points(a, b[:, is_thrust])


def _dense_programs(size, count=128):
    """Strictly convex and feasible, with `size / 5` equalities and then `size` upper limits."""
    rng, equalities = np.random.default_rng(size), size // 5
    factors = rng.normal(0, size**-0.5, (count, size, size))
    hessians = np.einsum("bik,bjk->bij", factors, factors) + np.eye(size) / 10
    rows = rng.normal(0, size**-0.5, (count, equalities + size, size))
    sides = np.einsum("bij,bj->bi", rows, rng.normal(size=(count, size)))
    sides[:, equalities:] += rng.random((count, size))
    return hessians, rng.normal(size=(count, size)), rows, sides


def _layer(hessian, linear, rows, sides):
    k = len(sides) - len(linear)
    constraints = [
        jc.Equality(lambda x: rows[:k] @ x - sides[:k]),
        jc.Inequality(lambda x: sides[k:] - rows[k:] @ x),
    ]
    start = np.zeros(len(linear))
    return jc.minimize(lambda x: x @ hessian @ x / 2 + linear @ x, start, constraints=constraints).x


def dense_qp(size, folder):
    data = _dense_programs(size)
    statements = """
  qp.H = data, qp.f = qp.H + N * N, qp.A = qp.f + N, qp.bupper = qp.A + M * N;
  for (int i = 0; i < M; i++) lower[i] = kinds[i] ? qp.bupper[i] : -DAQP_INF;"""
    rival = solvers.daqp(folder, size, 0, np.arange(size + size // 5) < size // 5, statements)
    packed = np.concatenate([array.reshape(len(array), -1) for array in data], 1)
    return "DAQP", _ours(_layer, *data), partial(rival, packed), _same_points


def dense_qp_gradient(size, _):
    """Both give the gradients of the matrices too."""
    data, cotangent = _dense_programs(size), np.random.default_rng(0).normal(size=size)
    ours = _ours(jax.grad(lambda *program: _layer(*program) @ cotangent, range(4)), *data)
    rival = solvers.moreau_gradients(*data, size // 5, cotangent)
    return "Moreau", ours, rival, lambda a, b: _same_points(np.hstack(a[1::2]), b)


RACES = {
    **{race.__name__: race for race in (hs71, unicycle, friction_cones, portfolio)},
    **{f"quadrotor_{form}": partial(hover, form) for form in ("shooting", "warm", "rollout")},
    **{f"qp_{size}": partial(dense_qp, size) for size in (50, 100)},
    **{f"qp_{size}_gradient": partial(dense_qp_gradient, size) for size in (50, 100)},
}
