"""Whether an operation is in a form that the analyses of degree and sparsity understand."""

from jax.extend.core import JaxprEqn

from jaxcon.staging.operations import COMBINING_SCATTERS

# These say where entries go, or only how precisely or on which device they are computed.
_KNOWN = {"axes", "axis", "dimension", "dimensions", "permutation", "reverse", "reps", "sizes", "y"}
_KNOWN |= {"shape", "new_sizes", "broadcast_dimensions", "padding_config", "slice_sizes", "strides"}
_KNOWN |= {"start_indices", "limit_indices", "dimension_numbers", "mode", "fill_value"}
_KNOWN |= {"unique_indices", "indices_are_sorted", "lhs_spinfo", "new_dtype", "weak_type"}
_KNOWN |= {"precision", "preferred_element_type", "accuracy", "out_dtype", "sharding"}
_KNOWN |= {"out_sharding", "exponent_bits", "mantissa_bits"}


def has_known_parameters(equation: JaxprEqn) -> bool:
    """A parameter that is None or empty is taken to be unused."""
    unknown = set(equation.params) - _KNOWN
    if equation.primitive.name in COMBINING_SCATTERS:
        unknown -= {"update_jaxpr", "update_consts"}
    values = (equation.params[name] for name in unknown)
    return all(value is None or (isinstance(value, tuple) and not value) for value in values)
