"""The rivals, each with the settings that make it fastest."""

import atexit
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse as sp

from benchmarks.peers import TOL, symbolic
from benchmarks.rivals.c_batch import compile_function, compile_solver

_PLAIN = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
_SHARED_TERMS = {"cse": True}
# On an indefinite subproblem qrqp cycles, by default for a thousand steps.
_QP_STEPS = 10


def sqp(folder, workload):
    """CasADi's SQP method, for a workload whose start and bounds are constant."""
    *parts, upper = symbolic(workload)
    silent = {"print_header": False, "print_iter": False, "print_info": False}
    options = {
        "qpsol": "qrqp",
        "qpsol_options": {"max_iter": _QP_STEPS, "error_on_fail": False, **silent},
        "oracle_options": _SHARED_TERMS,
        "no_nlp_grad": True,
        **{f"tol_{side}": TOL for side in ("pr", "du")},
        **{f"print_{what}": False for what in ("header", "iteration", "status")},
    }
    program = dict(zip("xpfg", parts, strict=True))
    solver = casadi.nlpsol("rival", "sqpmethod", program, options | _PLAIN)
    data, (low, high) = casadi.MX.sym("data", parts[1].numel()), workload.bounds(None, np)
    found = solver(x0=workload.start(None, np), p=data, lbx=low, ubx=high, lbg=0, ubg=upper)
    return compile_function(folder, data, found["x"])


class Stage(NamedTuple):
    """CasADi's expressions in one stage's state and input `z`, and in the data `p`."""

    z: casadi.SX
    p: casadi.SX
    cost: casadi.SX
    following: casadi.SX  # the next state; empty in the last stage
    room: casadi.SX  # rows that may not be negative

    def functions(self):
        """Small, so that the generated code is one stage's and stays in the cache."""
        z, p, rows = self.z, self.p, casadi.vertcat(-self.following, self.room)
        weight, y = casadi.SX.sym("weight"), casadi.SX.sym("y", rows.numel())
        lagrangian = weight * self.cost + casadi.dot(y, rows)
        forms = {
            "cost": ([z, p], [self.cost]),
            "rows": ([z, p], [rows]),
            "gradient": ([z, p], [casadi.densify(casadi.gradient(self.cost, z))]),
            "jacobian": ([z, p], [rows, casadi.jacobian(rows, z)]),
            "hessian": ([z, p, weight, y], list(casadi.hessian(lagrangian, z))[::-1]),
        }
        return {name: casadi.Function(name, *form, _SHARED_TERMS) for name, form in forms.items()}


def fatrop(first, middle, last, horizon, **settings):
    """A solver over the stages' variables in turn, and the bounds of its rows."""
    stages = [first, *[middle] * (horizon - 1), last]
    kinds = {id(stage): stage.functions() for stage in (first, middle, last)}
    columns = np.cumsum([0, *(stage.z.numel() for stage in stages)])
    rows = np.cumsum([0, *(stage.following.numel() + stage.room.numel() for stage in stages)])
    # The stages' rows lack only the next states, which these ones add.
    own = np.arange(first.following.numel())
    i, j = (np.add.outer(starts, own).ravel() for starts in (rows[:-2], columns[1:-1]))
    links = casadi.DM(sp.csc_matrix((np.ones(i.size), (i, j)), (rows[-1], columns[-1])))

    w, p = casadi.MX.sym("w", int(columns[-1])), casadi.MX.sym("p", first.p.numel())
    weight, y = casadi.MX.sym("weight"), casadi.MX.sym("y", int(rows[-1]))
    zs, ys = casadi.vertsplit(w, columns.tolist()), casadi.vertsplit(y, rows.tolist())

    def each(name):
        """The lists of that function's outputs, over the stages."""
        found = (
            kinds[id(stage)][name].call([z, p, weight, share][: 4 if name == "hessian" else 2])
            for stage, z, share in zip(stages, zs, ys, strict=True)
        )
        return map(list, zip(*found, strict=True))

    (costs,), (values,), (gradients,) = each("cost"), each("rows"), each("gradient")
    (levels, jacobians), (slopes, hessians) = each("jacobian"), each("hessian")
    derivatives = {
        "nlp_grad_f": {"grad_f_x": casadi.vcat(gradients)},
        "nlp_jac_g": {
            "g": casadi.vcat(levels) + links @ w,
            "jac_g_x": casadi.dcat(jacobians) + links,
        },
        "nlp_hess_l": {
            "grad_gamma_x": casadi.vcat(slopes) + links.T @ y,
            "hess_gamma_x_x": casadi.dcat(hessians),
        },
    }
    cache = {}
    for name, outputs in derivatives.items():
        inputs = {"x": w, "p": p} | ({"lam_f": weight, "lam_g": y} if "hess" in name else {})
        cache[name] = casadi.Function(name, inputs | outputs, list(inputs), list(outputs))
    is_equality = np.isin(np.arange(rows[-1]), i)
    options = {
        "fatrop": {"print_level": 0, "mu_init": 0.1} | settings,
        "structure_detection": "auto",
        "equality": is_equality.tolist(),
        "cache": cache,
    }
    program = {"x": w, "p": p, "f": sum(costs), "g": casadi.vcat(values) + links @ w}
    solver = casadi.nlpsol("rival", "fatrop", program, options | _PLAIN)
    return solver, {"lbg": 0, "ubg": np.where(is_equality, 0, np.inf)}


def compile_fatrop(folder, data, answer):
    return compile_function(
        folder, data, answer, "-O2", "-ftree-vectorize", "-lfatrop", "-lblasfeo"
    )


def daqp(folder, size, bounded, is_equality, statements, binaries=0):
    """`statements` point `qp`'s matrices at `data`, or fill them. Bounds come before rows."""
    equality_sense, binary_sense, count = 5, 16, len(is_equality)
    senses = equality_sense * is_equality + binary_sense * (np.arange(count) < binaries)
    senses = ", ".join(map(str, senses))
    source = f"""
#include <string.h>
#include "api.h"
enum {{ N = {size}, M = {count} }};
static const int kinds[M] = {{{senses}}};
static double hessian[N * N], linear[N], rows[M * N], upper[M], lower[M], multipliers[M];
static DAQPSettings settings;
void prepare(void) {{ daqp_default_settings(&settings); settings.primal_tol = {TOL}; }}
static void solve(double *data, double *answer) {{
  int senses[M];
  memcpy(senses, kinds, sizeof kinds);
  DAQPProblem qp = {{N, M, {bounded}, hessian, linear, rows, upper, lower, senses}};
  {statements}
  daqp_quadprog(&(DAQPResult){{answer, multipliers}}, &qp, &settings);
}}"""
    return compile_solver(folder, source, size, *_daqp_sources())


@cache
def _daqp_sources():
    """Of its newest release, with its own flags. The build in CasADi's wheel is years older."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    options = "--quiet", "--no-deps", "--no-binary", "daqp", "--dest", folder
    subprocess.run([sys.executable, "-m", "pip", "download", *options, "daqp"], check=True)
    shutil.unpack_archive(next(folder.glob("daqp-*.tar.gz")), folder)
    (root,) = folder.glob("daqp-*/csrc")
    flags = "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"
    return f"-I{root / 'include'}", *flags, *root.glob("src/*.c")


def qocogen(folder, hessian, cone_rows, cone_sizes):
    """The data are the linear term, and `cone_rows @ x` lies in second-order cones."""
    from qocogen import generate_solver

    (count, size), name = cone_rows.shape, "qoco_custom"
    objective = sp.csc_matrix(np.triu(hessian)), np.ones(size)
    cones = sp.csc_matrix(-cone_rows), np.zeros(count), 0, len(cone_sizes), cone_sizes
    generate_solver(size, count, 0, *objective, None, None, *cones, str(folder), name)
    source = f"""
#include <string.h>
#include "{name}.h"
static Workspace space;
void prepare(void) {{
  set_default_settings(&space);
  space.settings.abstol = {TOL}, space.settings.reltol = {TOL}, space.settings.verbose = 0;
}}
static void solve(double *data, double *answer) {{
  load_data(&space);
  memcpy(space.c, data, {size} * sizeof *data);
  {name}_solve(&space);
  memcpy(answer, space.sol.x, {size} * sizeof *data);
}}"""
    files = [path for path in (folder / name).glob("*.c") if path.name != "runtest.c"]
    return compile_solver(folder, source, size, f"-I{name}", "-DDISABLE_PRINTING", *files)


def moreau_gradients(hessians, linear, rows, sides, equalities, cotangent):
    """A call that solves dense programs, and pulls `cotangent` back to their vectors."""
    import moreau

    count, height, size = rows.shape
    patterns = (sp.csr_matrix(np.ones(shape)) for shape in ((size, size), (height, size)))
    solver = moreau.CompiledSolver(
        size,
        height,
        *(part.tolist() for pattern in patterns for part in (pattern.indptr, pattern.indices)),
        moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=height - equalities),
        moreau.Settings(solver="active_set", device="cpu", batch_size=count, enable_grad=True),
    )
    matrices = [matrix.reshape(count, -1) for matrix in (hessians, rows)]
    cotangents = np.tile(cotangent, (count, 1))

    def call():
        solver.setup(*matrices)
        solver.solve(linear, sides)
        found = solver.backward(cotangents)
        return np.hstack([found["dq"], found["db"]])

    return call
