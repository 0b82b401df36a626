"""Which scans in some functions roll states out from the variables, and which of those are one."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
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
    UNUSED = auto()  # reaches no output that counts, and so need not even be finite


class Recurrence(NamedTuple):
    number: int  # shared by the scans that have the same states
    shape: tuple[int, int]  # the trips, and the entries of the states
    roles: tuple[Role, ...]
    varies: tuple[bool, ...]  # for each operand, on any trip


# For each function, and each of its scans that is in no loop or branch, in the order of the code.
Recurrences = tuple[tuple[Recurrence | None, ...], ...]


# Among what a value reads, this stands for the variables. A carry is a scan's count and a place.
_VARIABLES = None


class _Value(NamedTuple):
    name: int  # Equal names are equal values.
    reads: frozenset[tuple[int, int] | None]

    @property
    def varies(self) -> bool:
        return _VARIABLES in self.reads


class _Scan(NamedTuple):
    steps: Hashable  # equal for scans that have the same states
    length: int
    carries: list[tuple[int, int]]
    kinds: list[Any]
    roles: list[Role]  # as if all were used
    varies: tuple[bool, ...]
    has_inputs: bool  # for each trip

    def places(self) -> list[int | None]:
        """A total has none, since another function's scan of the same states may have no total."""
        counts = itertools.accumulate(role is not Role.TOTAL for role in self.roles)
        return [None if r is Role.TOTAL else k for r, k in zip(self.roles, counts, strict=True)]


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

    def __init__(self, compares: bool) -> None:
        self.compares, self.scans = compares, itertools.count()
        self.names: dict[Hashable, int] = {}

    def value(self, key: Hashable, reads: Iterable[Any] = ()) -> _Value:
        return _Value(self.names.setdefault(key, len(self.names)), frozenset(reads))

    def known(self, given: Any) -> _Value:
        if isinstance(given, _Value):
            return given
        is_key = not isinstance(getattr(given, "dtype", np.dtype(float)), np.dtype)
        if not self.compares or is_traced(given) or is_key:
            return self.value(id(given))
        array = np.asarray(given)
        return self.value((array.dtype, array.shape, array.tobytes()))

    def run(self, code: Code, inputs: Sequence[Any], found: list[_Scan] | None) -> list[_Value]:
        def apply(equation: JaxprEqn, given: list[Any]) -> list[_Value]:
            operands = list(map(self.known, given))
            if equation.primitive.name in PLAIN_CALLS:
                inner, constants = Code.of(called(equation, operands)[0])
                return self.run(inner, [*constants, *operands], found)
            reads = [frozenset().union(*(own.reads for own in operands))] * len(equation.outvars)
            if equation.primitive.name == "scan" and found is not None:
                scan, reads = self._scan(equation, operands)
                found.append(scan)
            own = fingerprint(equation) if self.compares else id(equation)
            whole = self.value((own, *(operand.name for operand in operands))).name
            return [self.value((whole, k), read) for k, read in enumerate(reads)]

        return list(map(self.known, code.run(inputs, apply)))

    def _scan(self, equation: JaxprEqn, operands: list[_Value]) -> tuple[_Scan, list[Any]]:
        """Also what each result reads."""
        (first, count), params, number = scan_counts(equation), equation.params, next(self.scans)
        body = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
        code, constants = Code.of(params["jaxpr"])
        totals = [_is_total(body, body.invars[first + k], body.outvars[k]) for k in range(count)]
        rows = [self.value(("row", row.name), row.reads) for row in operands[first + count :]]
        carry, last = list[_Value](), None
        for k, own in enumerate(operands[first : first + count]):
            key = "carry", k - sum(totals[:k]), totals[k], own.name
            carry.append(self.value(key, {*own.reads, (number, k)}))
        while carry != last:
            inputs = [*operands[:first], *carry, *rows]
            last, ahead = carry, self.run(code, [*constants, *inputs], None)
            carry = [a._replace(reads=a.reads | b.reads) for a, b in zip(last, ahead, strict=False)]
        pairs = zip(carry, ahead, totals, strict=False)
        steps = tuple((now.name, then.name) for now, then, is_total in pairs if not is_total)
        roles = [
            Role.TOTAL if is_total else Role.STATE if own.varies else Role.CLOCK
            for own, is_total in zip(carry, totals, strict=True)
        ]
        shapes = (atom.aval.shape for atom in equation.invars)  # type: ignore[attr-defined]
        scan = _Scan(
            steps=(params["length"], params["reverse"], steps),
            length=params["length"],
            carries=[(number, k) for k in range(count)],
            kinds=[atom.aval for atom in body.outvars[:count]],
            roles=roles,
            varies=tuple(own.varies for own in inputs),
            has_inputs=any(
                own.varies and params["length"] in shape
                for own, shape in zip(inputs, shapes, strict=True)
            ),
        )
        return scan, [own.reads for own in (*carry, *ahead[count:])]


def find_recurrences(
    functions: Sequence[Traced], counted: int, leaves: int, dtype: Any
) -> Recurrences | None:
    """The functions share their arguments, which are so many arrays. None if there is none.

    Of the first function only so many outputs count.
    """
    equations = (e for function in functions for e in nested_equations(function.code.equations))
    if not (count := sum(equation.primitive.name == "scan" for equation in equations)):
        return None
    reader, read, found = _Reader(compares=count > 1), set[Any](), list[list[_Scan]]()
    variables = [reader.value(("variable", k), [_VARIABLES]) for k in range(leaves)]
    for function in functions:
        scans: list[_Scan] = []
        results = reader.run(function.code, [*function.constants, *variables], scans)
        read.update(*(result.reads for result in results[: None if found else counted]))
        found.append(scans)
    used = {
        (scan.steps, place)
        for scan in itertools.chain(*found)
        for place, carry in zip(scan.places(), scan.carries, strict=True)
        if carry in read
    }
    numbers: dict[Hashable, int] = {}

    def recurrence(scan: _Scan) -> Recurrence | None:
        roles = tuple(
            Role.UNUSED if role is Role.STATE and (scan.steps, place) not in used else role
            for role, place in zip(scan.roles, scan.places(), strict=True)
        )
        kinds = [kind for kind, role in zip(scan.kinds, roles, strict=True) if role is Role.STATE]
        shape = scan.length, sum(kind.size for kind in kinds)
        # Without inputs for each trip, the few variables are cheaper to differentiate by.
        if not (all(shape) and scan.has_inputs and all(kind.dtype == dtype for kind in kinds)):
            return None
        return Recurrence(numbers.setdefault(scan.steps, len(numbers)), shape, roles, scan.varies)

    recurrences = tuple(tuple(map(recurrence, scans)) for scans in found)
    return recurrences if numbers else None
