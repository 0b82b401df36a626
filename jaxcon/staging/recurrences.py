"""Which scans in some functions roll states out from the variables, and which of those are one."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_traced
from jaxcon.staging.calls import called, scan_counts
from jaxcon.staging.code import Code, Traced, nested_equations
from jaxcon.staging.fingerprint import fingerprint
from jaxcon.staging.operations import PLAIN_CALLS


class Role(Enum):
    """Of one array that a scan carries."""

    STATE = auto()
    CLOCK = auto()  # does not depend on the variables
    TOTAL = auto()  # a number that each trip only adds to


class Recurrence(NamedTuple):
    number: int  # shared by the scans that have the same states
    shape: tuple[int, int]  # the trips, and the entries of the states
    roles: tuple[Role, ...]
    varies: tuple[bool, ...]  # for each operand, on any trip


# For each function, and each of its scans that is in no loop or branch, in the order of the code.
Recurrences = tuple[tuple[Recurrence | None, ...], ...]


class _Value(NamedTuple):
    name: int  # Equal names are equal values.
    varies: bool


def _is_total(body: Any, given: Any, result: Any) -> bool:
    while given is not result:
        users = [equation for equation in body.eqns for atom in equation.invars if atom is given]
        if len(users) != 1 or any(atom is given for atom in body.outvars):
            return False
        name, is_first = users[0].primitive.name, users[0].invars[0] is given
        if not (name in ("add", "convert_element_type") or (name == "sub" and is_first)):
            return False
        given = users[0].outvars[0]
        if given.aval.dtype != result.aval.dtype:
            return False
    atoms = [*body.outvars, *(atom for equation in body.eqns for atom in equation.invars)]
    return result.aval.size == 1 and sum(atom is result for atom in atoms) == 1


class _Reader:
    """Numbers each value by how it is computed, as a compiler does to find common expressions."""

    def __init__(self, dtype: Any, compares: bool) -> None:
        self.dtype, self.compares = dtype, compares
        self.names: dict[Hashable, int] = {}
        self.numbers: dict[Hashable, int] = {}

    def value(self, key: Hashable, varies: bool) -> _Value:
        return _Value(self.names.setdefault(key, len(self.names)), varies)

    def known(self, given: Any) -> _Value:
        if isinstance(given, _Value):
            return given
        is_key = not isinstance(getattr(given, "dtype", self.dtype), np.dtype)
        if not self.compares or is_traced(given) or is_key:
            return self.value(id(given), False)
        array = np.asarray(given)
        return self.value((array.dtype, array.shape, array.tobytes()), False)

    def run(self, code: Code, inputs: Sequence[Any], found: list[Any] | None) -> list[_Value]:
        def apply(equation: JaxprEqn, given: list[Any]) -> list[_Value]:
            operands = list(map(self.known, given))
            if equation.primitive.name in PLAIN_CALLS:
                inner, constants = Code.of(called(equation, operands)[0])
                return self.run(inner, [*constants, *operands], found)
            if equation.primitive.name == "scan" and found is not None:
                found.append(self._recurrence(equation, operands))
            own = fingerprint(equation) if self.compares else id(equation)
            varies = any(operand.varies for operand in operands)
            whole = self.value((own, *operands), varies)
            return [self.value((whole, k), varies) for k in range(len(equation.outvars))]

        return list(map(self.known, code.run(inputs, apply)))

    def _recurrence(self, equation: JaxprEqn, operands: list[_Value]) -> Recurrence | None:
        (first, count), params = scan_counts(equation), equation.params
        body, carried = getattr(params["jaxpr"], "jaxpr", params["jaxpr"]), range(count)
        code, constants = Code.of(params["jaxpr"])
        totals = [_is_total(body, body.invars[first + k], body.outvars[k]) for k in carried]
        rows = [self.value(("row", row), row.varies) for row in operands[first + count :]]
        # A total is left out of the places, since another function's scan may have none.
        carry = [
            self.value(("carry", k - sum(totals[:k]), totals[k], own), own.varies)
            for k, own in enumerate(operands[first : first + count])
        ]
        while True:
            inputs = [*operands[:first], *carry, *rows]
            ahead = self.run(code, [*constants, *inputs], None)[:count]
            if all(old.varies >= new.varies for old, new in zip(carry, ahead, strict=True)):
                break
            carry = [
                a._replace(varies=a.varies or b.varies) for a, b in zip(carry, ahead, strict=True)
            ]
        roles = tuple(
            Role.CLOCK if not carry[k].varies else Role.TOTAL if totals[k] else Role.STATE
            for k in carried
        )
        kinds = [body.outvars[k].aval for k in carried if roles[k] is Role.STATE]
        shape = params["length"], sum(kind.size for kind in kinds)
        if not (all(shape) and all(kind.dtype == self.dtype for kind in kinds)):
            return None
        # Without inputs for each trip, the few variables are cheaper to differentiate by.
        pairs = zip(inputs, equation.invars, strict=True)
        if not any(own.varies and shape[0] in atom.aval.shape for own, atom in pairs):  # type: ignore[attr-defined]
            return None
        steps = tuple((carry[k], ahead[k]) for k in carried if not totals[k])
        number = self.numbers.setdefault((shape, params["reverse"], steps), len(self.numbers))
        return Recurrence(number, shape, roles, tuple(own.varies for own in inputs))


def find_recurrences(functions: Sequence[Traced], leaves: int, dtype: Any) -> Recurrences | None:
    """The functions share their arguments, which are so many arrays. None if there is none."""
    equations = (e for function in functions for e in nested_equations(function.code.equations))
    scans = sum(equation.primitive.name == "scan" for equation in equations)
    if not scans:
        return None
    reader, found = _Reader(dtype, compares=scans > 1), [[] for _ in functions]  # type: ignore[var-annotated]
    variables = [reader.value(("variable", k), True) for k in range(leaves)]
    for function, own in zip(functions, found, strict=True):
        reader.run(function.code, [*function.constants, *variables], own)
    return tuple(map(tuple, found)) if reader.numbers else None
