"""A solver written in C, run over a batch on every core with no interpreter between problems."""

import ctypes
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi
import numpy as np

_WHEEL = Path(casadi.__file__).parent  # It has the build of fatrop.
_FLAGS = (
    *("-O3", "-march=native", "-fno-math-errno", "-fno-semantic-interposition", "-w"),
    *("-shared", "-fPIC", "-Wl,-Bsymbolic", f"-L{_WHEEL}", f"-Wl,-rpath,{_WHEEL}"),
    f"-I{_WHEEL / 'include'}",
)
_EACH = """
void solve_each(long count, double *data, long data_size, double *answers, long answer_size) {
  while (count--) solve(data + count * data_size, answers + count * answer_size);
}
"""
# Enough shares to keep the cores equally busy, and too few for Python's part to show.
_SHARES = 32


def compile_solver(folder, source, answer_size, *flags):
    """`source` defines `prepare(void)` and `solve(data, answer)`. Gives a function of a batch."""
    (folder / "solver.c").write_text(source + _EACH)
    command = ["gcc", *_FLAGS, "-o", "solver.so", "solver.c", *flags, "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    # The solvers keep their work in static memory, so no two threads may share a library.
    copies = [shutil.copy(folder / "solver.so", folder / f"{k}.so") for k in range(os.cpu_count())]
    libraries, threads = list(map(ctypes.CDLL, copies)), ThreadPoolExecutor(len(copies))
    for library in libraries:
        library.prepare()
        library.solve_each.argtypes = [ctypes.c_long, *2 * [ctypes.c_void_p, ctypes.c_long]]

    def solve(data):
        data, answers = np.ascontiguousarray(data, float), np.empty((len(data), answer_size))
        left = zip(np.array_split(data, _SHARES), np.array_split(answers, _SHARES), strict=True)
        left = iter([(len(d), d.ctypes.data, d.shape[1], a.ctypes.data) for d, a in left])

        def work(library):
            for share in left:
                library.solve_each(*share, answer_size)

        list(threads.map(work, libraries))
        return answers

    return solve


def compile_function(folder, data, answer, *flags):
    """The same from CasADi's symbols, with any solver that `answer` calls."""
    function = casadi.Function("whole", [data], [answer])
    generator = casadi.CodeGenerator("whole.c")
    generator.add(function)
    generator.generate(f"{folder}/")
    source = f"""
#include "whole.c"
static const double *inputs[{function.sz_arg()}];
static double *outputs[{function.sz_res()}], reals[{function.sz_w() + 1}];
static casadi_int integers[{function.sz_iw() + 1}];
static int memory;
void prepare(void) {{ whole_incref(); memory = whole_checkout(); }}
static void solve(double *data, double *answer) {{
  *inputs = data, *outputs = answer;
  whole(inputs, outputs, integers, reals, memory);
}}"""
    return compile_solver(folder, source, answer.numel(), *flags)
