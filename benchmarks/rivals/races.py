"""Each race gives its rival's name, the two calls, and which of their answers agree."""

from functools import partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks import contacts, plants, selections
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


def _selection_hessian(first, share):
    """C statements for the weights `share * x[first:]`. DAQP's binaries come first."""
    return f"""
  enum {{ A = {selections.ASSETS}, F = {first} }};
  double *variances = data + A, (*loadings)[A] = (void *)(data + 2 * A);
  double weight = {selections.AVERSION * share**2};
  memset(hessian, 0, sizeof hessian);
  for (int i = 0; i < A; i++) {{
    hessian[(F + i) * N + F + i] = weight * variances[i], linear[F + i] = -{share} * data[i];
    for (int k = 0; k < {selections.FACTORS}; k++)
      for (int j = 0; j < A; j++)
        hessian[(F + i) * N + F + j] += weight * loadings[k][i] * loadings[k][j];
  }}"""


def _same_selections(data, weights_of):
    def agree(ours, theirs):
        return np.isclose(ours, list(map(selections.cost, weights_of(theirs), data)), 0, _SAME_COST)

    return agree


def equal_weights(folder):
    data, size, held = selections.markets(4096), selections.ASSETS, selections.MOST_HELD
    statements = f"""{_selection_hessian(0, 1 / held)}
  for (int i = 0; i < A; i++) rows[i] = upper[i] = 1;
  lower[A] = upper[A] = {held};"""
    rival = solvers.daqp(folder, size, size, np.arange(size + 1) == size, statements, size)
    ours = _ours(lambda market: selections.equal_weights(market).fun, data)
    return "DAQP", ours, partial(rival, data), _same_selections(data, lambda x: x / held)


def free_weights(folder, curvature=1e-5):
    """DAQP needs curvature in the binaries. It gets `z (z - 1)`, with the fastest weight."""
    data, size = selections.markets(1024), selections.ASSETS
    statements = f"""{_selection_hessian(size, 1)}
  for (int i = 0; i < A; i++) {{
    hessian[i * N + i] = 2 * {curvature}, linear[i] = -{curvature}, upper[i] = 1;
    rows[A + i] = rows[N + i] = 1;
    double *above = rows + (2 + i) * N, *below = rows + (2 + A + i) * N;
    above[A + i] = 1, above[i] = -{selections.LEAST_WEIGHT};
    below[A + i] = -1, below[i] = {selections.MOST_WEIGHT};
    upper[A + 2 + i] = upper[2 * A + 2 + i] = DAQP_INF;
  }}
  lower[A] = upper[A] = 1, lower[A + 1] = -DAQP_INF, upper[A + 1] = {selections.MOST_HELD};"""
    rival = solvers.daqp(folder, 2 * size, size, np.arange(3 * size + 2) == size, statements, size)
    ours = _ours(lambda market: selections.free_weights(market).fun, data)
    return "DAQP", ours, partial(rival, data), _same_selections(data, lambda x: x[:, size:])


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
    wanted = contacts.wanted_wrenches()
    hessian = contacts.WRENCH.T @ contacts.WRENCH + contacts.EFFORT * np.eye(12)
    linear = -wanted[:8192] @ contacts.WRENCH
    rival = solvers.qocogen(folder, hessian, contacts.CONE_ROWS, [3] * 4)

    def same_costs(*answers):
        forces = (np.reshape(x, (-1, 12))[: len(linear)] for x in answers)
        costs = (np.sum(f * (f @ hessian / 2 + linear), 1) for f in forces)
        return np.isclose(*costs, _SAME_COST, _SAME_COST)

    ours = _ours(lambda w: contacts.contact_forces(w).x, wanted)
    return "QOCOGEN", ours, partial(rival, linear), same_costs


def _plans_by_fatrop(plant, folder, **settings):
    """From a guess of the plan, whose first state is held, to the plan."""
    folder.mkdir()
    states, inputs, horizon = plant.spreads.size, plant.idle.size, plant.horizon
    x, u = casadi.SX.sym("x", states), casadi.SX.sym("u", inputs)
    error, effort = casadi.dot(plant.weights, x**2) / 2, casadi.sumsqr(u - plant.idle) / 2
    following = plant.advance(x, u, casadi, casadi.vcat)
    stage = Stage(casadi.vertcat(x, u), _NOTHING, error + effort, following, _NOTHING)
    last = Stage(x, _NOTHING, plants.LAST_WEIGHT * error, _NOTHING, _NOTHING)
    solver, sides = solvers.fatrop(stage, stage, last, horizon, tol=plants.TOL, **settings)
    guess = casadi.MX.sym("guess", (states + inputs) * horizon + states)
    for name, limit, far in zip(("lbx", "ubx"), plant.limits, (-np.inf, np.inf), strict=True):
        own = np.tile([limit] * inputs + [far] * states, horizon)
        sides[name] = casadi.vertcat(guess[:states], own)
    return solvers.compile_fatrop(folder, guess, solver(x0=guess, **sides)["x"])


def control(plant, form, folder):
    (firsts, later), rival = plant.first_states(), _plans_by_fatrop(plant, folder / "cold")
    stage, states = np.hstack([firsts, np.tile(plant.idle, (len(firsts), 1))]), firsts.shape[1]
    guesses = np.hstack([*[stage] * plant.horizon, firsts])
    if form == "warm":
        guesses = np.hstack([later, rival(guesses)[:, states:]])
        near = {"mu_init": 1e-5, "bound_push": 1e-4, "bound_frac": 1e-4}
        rival, earlier = (
            _plans_by_fatrop(plant, folder / form, **near),
            _ours(plant.by_shooting, firsts)(),
        )
        ours = _ours(lambda x, old: plant.by_shooting(x, warm_start=old).x[1], later, earlier)
    elif form == "rollout":
        ours = _ours(lambda x: plant.by_rollout(x).x, firsts)
    else:
        ours = _ours(lambda x: plant.by_shooting(x).x[1], firsts)
    is_input = np.arange(guesses.shape[1]) % stage.shape[1] >= states
    return "fatrop", ours, partial(rival, guesses), lambda a, b: _same_points(a, b[:, is_input])


def _dense_programs(size, equalities, inequalities, count=128):
    """Strictly convex and feasible. The equalities come first, and then upper limits."""
    rng = np.random.default_rng(size)
    factors = rng.normal(0, size**-0.5, (count, size, size))
    hessians = np.einsum("bik,bjk->bij", factors, factors) + np.eye(size) / 10
    rows = rng.normal(0, size**-0.5, (count, equalities + inequalities, size))
    sides = np.einsum("bij,bj->bi", rows, rng.normal(size=(count, size)))
    sides[:, equalities:] += rng.random((count, inequalities))
    return hessians, rng.normal(size=(count, size)), rows, sides


def _layer(k, hessian, linear, rows, sides):
    constraints = [
        jc.Equality(lambda x: rows[:k] @ x - sides[:k]),
        jc.Inequality(lambda x: sides[k:] - rows[k:] @ x),
    ]
    start = np.zeros(len(linear))
    return jc.minimize(lambda x: x @ hessian @ x / 2 + linear @ x, start, constraints=constraints).x


def dense_qp(shape, folder):
    data = _dense_programs(*shape)
    statements = """
  qp.H = data, qp.f = qp.H + N * N, qp.A = qp.f + N, qp.bupper = qp.A + M * N;
  for (int i = 0; i < M; i++) lower[i] = kinds[i] ? qp.bupper[i] : -DAQP_INF;"""
    rival = solvers.daqp(folder, shape[0], 0, np.arange(sum(shape[1:])) < shape[1], statements)
    packed = np.concatenate([array.reshape(len(array), -1) for array in data], 1)
    return "DAQP", _ours(partial(_layer, shape[1]), *data), partial(rival, packed), _same_points


def dense_qp_gradient(shape, _):
    """Both give the gradients of the matrices too."""
    data, cotangent = _dense_programs(*shape), np.random.default_rng(0).normal(size=shape[0])
    ours = _ours(jax.grad(lambda *program: _layer(shape[1], *program) @ cotangent, range(4)), *data)
    rival = solvers.moreau_gradients(*data, shape[1], cotangent)
    return "Moreau", ours, rival, lambda a, b: _same_points(np.hstack(a[1::2]), b)


# The variables, the equalities and the inequalities.
_SHAPES = (50, 10, 50), (100, 20, 100), (30, 0, 200), (200, 50, 60)
RACES = {
    **{race.__name__: race for race in (hs71, unicycle, friction_cones, portfolio)},
    **{race.__name__: race for race in (equal_weights, free_weights)},
    **{
        f"{name}_{form}": partial(control, plant, form)
        for name, plant in plants.PLANTS.items()
        for form in ("shooting", "warm", "rollout")
    },
    **{f"qp_{shape[0]}": partial(dense_qp, shape) for shape in _SHAPES},
    **{f"qp_{shape[0]}_gradient": partial(dense_qp_gradient, shape) for shape in _SHAPES},
}
