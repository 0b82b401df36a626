"""AC optimal power flow from a flat start, with default settings, beside IPOPT.

python -m benchmarks.power_flow FOLDER [--most BUSES] [NAME ...]

The folder holds cases of PGLib-OPF, by the IEEE PES task force on benchmarks, in MATPOWER's format.
Without names or `--most`, it solves the 26 that the manual counts.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcon as jc
from benchmarks.timing import begin, header, measure, row

# The first columns of MATPOWER's tables, under its own names.
COLUMNS = {
    "bus": "id type pd qd gs bs area vm va kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg base status pmax pmin",
    "gencost": "model startup shutdown terms square linear constant",
    "branch": "fbus tbus r x b rate rate_b rate_c ratio shift status angmin angmax",
}
REFERENCE_BUS = 3
# The cases that the manual and the scoreboard count, by size.
CASES = """3_lmbd 5_pjm 14_ieee 24_ieee_rts 30_ieee 39_epri 57_ieee 73_ieee_rts 89_pegase
89_pegase__api 118_ieee 118_ieee__api 118_ieee__sad 162_ieee_dtc 179_goc 197_snem 240_pserc
300_ieee 300_ieee__sad 500_goc 588_sdet 793_goc 1354_pegase 1888_rte 2383wp_k
2869_pegase""".split()  # noqa: SIM905


def read_case(path):
    text = re.sub("%.*", "", path.read_text())
    entries = dict(re.findall(r"mpc\.(\w+)\s*=\s*(\[[^\]]*\]|[^;]*)", text))
    tables = {}
    for name, titles in COLUMNS.items():
        lines = [line.split() for line in re.split("[;\n]", entries[name].strip("[]"))]
        columns = np.array([line for line in lines if line], float).T
        tables[name] = np.rec.fromarrays(columns[: len(titles.split())], names=titles.split())
    return float(entries["baseMVA"]), tables


class Network:
    """The variables are the buses' angles and voltages, then active and reactive generation."""

    def __init__(self, path):
        self.base, tables = read_case(path)
        self.bus = bus = tables["bus"]
        self.gen, self.costs = (tables[k][tables["gen"].status > 0] for k in ("gen", "gencost"))
        self.branch = branch = tables["branch"][tables["branch"].status > 0]
        order = np.argsort(bus.id)
        self.sites, *self.ends = (
            order[np.searchsorted(bus.id, ids, sorter=order)]
            for ids in (self.gen.bus, branch.fbus, branch.tbus)
        )
        self.cuts = np.cumsum([0, len(bus), len(bus), len(self.gen), len(self.gen)]).tolist()
        turn = np.where(bus.type == REFERENCE_BUS, 0, np.inf)
        self.lower = np.r_[-turn, bus.vmin, np.r_[self.gen.pmin, self.gen.qmin] / self.base]
        self.upper = np.r_[turn, bus.vmax, np.r_[self.gen.pmax, self.gen.qmax] / self.base]
        flat = np.repeat([0.0, 1, 0, 0], np.diff(self.cuts))
        self.start = np.clip(flat, self.lower, self.upper)
        balanced, limits = np.zeros(2 * len(bus)), np.tile(branch.rate / self.base, 2) ** 2
        self.row_lower = np.r_[balanced, limits - np.inf, np.radians(branch.angmin)]
        self.row_upper = np.r_[balanced, limits, np.radians(branch.angmax)]

    def _parts(self, x):
        return [x[first:last] for first, last in zip(self.cuts, self.cuts[1:], strict=False)]

    def hourly_costs(self, x):
        megawatts, costs = self.base * self._parts(x)[2], self.costs
        return costs.square * megawatts**2 + costs.linear * megawatts + costs.constant

    def rows(self, x, xp, by_bus):
        """The balances of power, the squared flows at both ends of each branch, and its angle."""
        (angle, volts, active, reactive), bus, branch = self._parts(x), self.bus, self.branch
        g, b = (part / (branch.r**2 + branch.x**2) for part in (branch.r, -branch.x))
        across, ratio = (
            angle[self.ends[0]] - angle[self.ends[1]],
            branch.ratio + (branch.ratio == 0),
        )
        phase = across - np.radians(branch.shift)
        sending, receiving = volts[self.ends[0]] / ratio, volts[self.ends[1]]
        cosine, sine = (sending * receiving * wave(phase) for wave in (xp.cos, xp.sin))
        p = by_bus(active, self.sites) - (bus.pd + bus.gs * volts**2) / self.base
        q = by_bus(reactive, self.sites) - (bus.qd - bus.bs * volts**2) / self.base
        flows = []
        for end, own, sign in zip(self.ends, (sending, receiving), (1, -1), strict=True):
            real = g * (own**2 - cosine) - sign * b * sine
            imaginary = b * cosine - (b + branch.b / 2) * own**2 - sign * g * sine
            p, q = p - by_bus(real, end), q - by_bus(imaginary, end)
            flows.append(real**2 + imaginary**2)
        return [p, q, *flows, across]

    def by_jaxcon(self, start):
        def by_bus(values, places):
            return jax.ops.segment_sum(values, places, len(self.bus))

        def rows(x):
            return jnp.concatenate(self.rows(x, jnp, by_bus))

        return jc.minimize(
            lambda x: self.hourly_costs(x).sum(),
            start,
            domain=jc.Interval(self.lower, self.upper),
            constraints=jc.Inequality(rows, self.row_lower, self.row_upper),
        )

    def ipopt(self, near=None):
        """A function that gives the objective, or NaN, and the number of steps.

        From a point `near` an answer, it starts with a barrier so low that it stays there.
        """

        def by_bus(values, places):
            incidence = scipy.sparse.eye(len(self.bus), format="csc")[:, places]
            return casadi.DM(incidence) @ values

        x = casadi.SX.sym("x", self.start.size)
        cost, rows = casadi.sum1(self.hourly_costs(x)), casadi.vcat(self.rows(x, casadi, by_bus))
        options = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        if near is not None:
            pushes = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"
            options |= {f"ipopt.{name}": 1e-8 for name in pushes} | {"ipopt.mu_init": 1e-6}
        solver = casadi.nlpsol("flow", "ipopt", {"x": x, "f": cost, "g": rows}, options)

        def solve():
            found = solver(
                x0=self.start if near is None else np.asarray(near),
                lbx=self.lower,
                ubx=self.upper,
                lbg=self.row_lower,
                ubg=self.row_upper,
            )
            facts = solver.stats()
            return float(found["f"]) if facts["success"] else np.nan, facts["iter_count"]

        return solve


class Result(NamedTuple):
    solved: bool
    steps: float  # over IPOPT's, as is the time
    time: float


def run(name, network):
    solve = jax.jit(network.by_jaxcon)
    seconds, _, solution = measure(lambda: solve(network.start), repeats=1)
    peer_seconds, _, (best, peer_steps) = measure(network.ipopt(), repeats=1)
    steps, excess = int(solution.steps), float(solution.fun) / best - 1
    status = jc.Status(int(solution.status)).name
    row(name, status, f"{excess:+.0e}", steps, peer_steps, f"{seconds:.3f}", f"{peer_seconds:.3f}")
    solved = bool(solution.success) and not excess > 1e-4
    return Result(solved, steps / peer_steps, seconds / peer_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="such as case14_ieee")
    parser.add_argument("--most", type=int, help="take every case with at most so many buses")
    options = parser.parse_args()
    paths = {
        p.stem.removeprefix("pglib_opf_"): p for p in options.folder.rglob("pglib_opf_case*.m")
    }
    buses = {name: int(re.search(r"\d+", name)[0]) for name in paths}
    names = options.names or [f"case{name}" for name in CASES]
    if options.most and not options.names:
        names = sorted((name for name in paths if buses[name] <= options.most), key=buses.get)
    if not names or set(names) - set(paths):
        raise SystemExit(f"{options.folder} has no such cases.")
    begin()
    header("case", "status", "cost ÷ IPOPT's - 1", "steps", "IPOPT's", "solve, s", "IPOPT, s")
    results = [run(name, Network(paths[name])) for name in names]
    solved = [result for result in results if result.solved]
    steps, time = np.exp(np.log([result[1:] for result in solved]).reshape(-1, 2).mean(0))
    print(
        f"\n{len(solved)} of {len(results)} solved, "
        f"in {steps:.2f} of IPOPT's steps and {time:.2f} of its time"
    )


if __name__ == "__main__":
    main()
