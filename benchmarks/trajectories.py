"""A cart-pole swing-up by multiple shooting, for jaxcon and for CasADi's solvers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

DURATION, GOAL = 2.5, np.array([0, np.pi, 0, 0])
STATE_LIMITS, FORCE_LIMIT = np.array([2, np.inf, np.inf, np.inf]), 20.0
CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81


def rates(state, force, xp, stack):
    """The state is the cart's position, the pole's angle from hanging, and their speeds."""
    sine, cosine, spin = xp.sin(state[1]), xp.cos(state[1]), state[3]
    drive, inertia = force + POLE * LENGTH * spin**2 * sine, CART + POLE * sine**2
    cart = (drive + POLE * GRAVITY * sine * cosine) / inertia
    return stack([state[2], spin, cart, -(cart * cosine + GRAVITY * sine) / LENGTH])


def runge_kutta(state, force, duration, xp=jnp, stack=jnp.stack, rates=rates):
    slopes = [rates(state, force, xp, stack)]
    for share in (0.5, 0.5, 1):
        slopes.append(rates(state + share * duration * slopes[-1], force, xp, stack))
    return state + duration / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])


def first_guess(horizon):
    return {"states": np.linspace(0 * GOAL, GOAL, horizon + 1), "forces": np.zeros(horizon)}


def swing_up(first, horizon, **options):
    tick = DURATION / horizon

    def defects(plan):
        following = jax.vmap(lambda x, u: runge_kutta(x, u, tick))(
            plan["states"][:-1], plan["forces"]
        )
        return plan["states"][1:] - following, plan["states"][0] - first, plan["states"][-1] - GOAL

    return jc.minimize(
        lambda plan: tick * jnp.sum(plan["forces"] ** 2),
        first_guess(horizon),
        domain={
            "states": jc.Interval(-STATE_LIMITS, STATE_LIMITS),
            "forces": jc.Interval(-FORCE_LIMIT, FORCE_LIMIT),
        },
        constraints=jc.Equality(defects),
        **options,
    )


def by_casadi(plugin, horizon):
    """A function from the first state to the objective, or NaN. Stages are in fatrop's order."""
    import casadi

    tick, first = DURATION / horizon, casadi.SX.sym("first", 4)
    stages, last = casadi.SX.sym("stages", 5, horizon), casadi.SX.sym("last", 4)
    states, rows = [*(stages[:4, k] for k in range(horizon)), last], []
    for k in range(horizon):
        rows.append(states[k + 1] - runge_kutta(states[k], stages[4, k], tick, casadi, casadi.vcat))
        rows += [states[0] - first] * (k == 0)
    rows = casadi.vertcat(*rows, last - GOAL)
    cost = tick * casadi.sumsqr(stages[4, :])
    options = {"print_time": False, plugin: {"print_level": 0, "tol": 1e-8}}
    if plugin == "ipopt":
        options[plugin]["sb"] = "yes"
    else:
        options |= {"structure_detection": "auto", "equality": [True] * rows.numel()}
    program = {"x": casadi.veccat(stages, last), "p": first, "f": cost, "g": rows}
    solver, guess = casadi.nlpsol("peer", plugin, program, options), first_guess(horizon)
    start = np.r_[np.c_[guess["states"][:-1], guess["forces"]].ravel(), GOAL]
    limits = np.r_[np.tile([*STATE_LIMITS, FORCE_LIMIT], horizon), STATE_LIMITS]

    def solve(state):
        found = solver(x0=start, p=state, lbx=-limits, ubx=limits, lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return solve
