"""JAX's primitives by family. Each pass over traced code makes its own sets from these.

A primitive that is in no family is unknown to the analyses, which is slower but right.
`tests/analyses` holds each one that they know against real derivatives.
"""

# Each entry of the result is an entry of an operand, at a place that is known when it is traced.
RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}  # of one array to one
REGROUPINGS = {"rev", "concatenate", "split", "stack", "unstack"}
REARRANGEMENTS = {*RESHAPES, *REGROUPINGS, "pad", "tile"}

# Or at a place that another operand gives.
DYNAMIC_SLICES = {"dynamic_slice", "dynamic_update_slice"}
READS = {"gather", "dynamic_slice"}
# A table of more entries than this is never copied for the sake of the few that a problem reads.
SMALL_TABLE = 256
INDEXING = {*DYNAMIC_SLICES, "gather", "scatter"}
# Their names say what their `update_jaxpr` is. That of a plain `scatter` may be any function.
COMBINING_SCATTERS = {
    f"scatter{mark}{op}" for mark in "-_" for op in ("add", "sub", "mul", "min", "max")
}

# Entry by entry, with the sign of each operand.
SIGNED_SUMS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,), "copy": (1,)}
# Linear in the floating-point operands, whether those are real or complex.
LINEAR = {*SIGNED_SUMS, *REARRANGEMENTS, *DYNAMIC_SLICES, "reduce_sum", "cumsum", "select_n"}
PRODUCTS = {"mul", "dot_general", "bcoo_dot_general", "bcsr_dot_general"}

# Functions of each entry by itself.
SATURATING = {"tanh", "logistic", "atan", "erf"}  # They rise everywhere, and level off.
RISING = {*SATURATING, "exp", "expm1", "sinh", "asinh"}
SINGULAR_AT_ZERO = {"pow", "sqrt", "rsqrt", "cbrt", "log", "log2"}
ENTRYWISE = {
    *SATURATING,
    *SINGULAR_AT_ZERO,
    *("div", "rem", "integer_pow", "square", "one_minus_square", "fma", "fmuladd", "polynomial"),
    *("exp", "exp2", "expm1", "log1p", "sinh", "cosh", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan2"),
    *("abs", "max", "min", "clamp", "sign", "floor", "stop_gradient"),
}

# On each matrix of a batch by itself. A CPU runs them through LAPACK.
_SOLVING = {"cholesky", "triangular_solve", "lu", "qr", "eigh"}
ON_MATRICES = {*_SOLVING, "svd"}
LAPACK = {*ON_MATRICES, "eig", "geqrf"}
# Those that a kernel can run, with jaxcon's own.
FACTORIZATIONS = {*_SOLVING, "dense_ldl", "unit_substitute"}

# These hold other code. A plain call has no derivative rule of its own.
PLAIN_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "call_hi_primitive"}
CONTROL_FLOW = {"cond", "while", "scan"}
