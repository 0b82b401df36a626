"""Finds the kinks that can be lifted, that is, replaced by an epigraph variable.

A convex kink qualifies if a smaller value is always better for the objective and the constraints. A
concave kink qualifies if a larger value is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxcon.arrays import is_real
from jaxcon.kinks.choices import in_lines
from jaxcon.kinks.epigraphs import Epigraphs, traces
from jaxcon.kinks.flow import Flow
from jaxcon.kinks.norms import gives_squares, is_root
from jaxcon.kinks.weights import Response, added, either_way, of_signs, signs_in, through
from jaxcon.staging.code import bind

# One for a convex operation, and minus one for a concave one.
_SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_ORDERINGS = ("sort", "eigh", "svd")
# Weights within this relative difference count as equal. It covers rounding even in float32.
_SAME_WEIGHT = 1e-6


@dataclass(frozen=True)
class Lift:
    """A lifted kink. `rewrite` computes its last result from `Epigraphs` and the earlier values."""

    rewrite: Callable[[Epigraphs, Sequence[Any]], Array]
    is_sure: bool


class Lifts:
    def __init__(self, flow: Flow, outputs: Sequence[Response], only_sure: bool) -> None:
        self._only_sure = only_sure
        self.flow, self.found, code = flow, dict[int, Lift](), flow.code
        self._squares: set[int] = set()
        for step, equation in enumerate(code.equations):
            moving = [r in flow.moving for r in code.operands[step]]
            squares = [r in self._squares for r in code.operands[step]]
            if any(moving) and gives_squares(equation, moving, squares):
                self._squares.update(flow.results[step])
        kinks = {step for step in range(len(code.equations)) if self._is_kink(step)}
        self._kinked = flow.downstream({r for step in kinks for r in flow.results[step]})
        self._responses: dict[int, Response] = {}
        for register, response in zip(code.outputs, outputs, strict=True):
            self._add(register, response)
        for step in reversed(range(len(code.equations))):
            responses = [self._responses.pop(r, {}) for r in flow.results[step]]
            if not any(weights.count_nonzero() for r in responses for weights in r.values()):
                continue
            if step in kinks and not any(responses[:-1]) and self._lift(step, responses[-1]):
                continue
            for place, register in enumerate(code.operands[step]):
                if register in self._kinked:
                    self._add(register, through(flow, step, place, responses))

    def _is_kink(self, step: int) -> bool:
        equation, operands = self.flow.code.equations[step], self.flow.code.operands[step]
        name = equation.primitive.name
        if self.flow.moving.isdisjoint(operands):
            return False
        if is_root(equation):
            return operands[0] in self._squares
        is_ordering = name in _ORDERINGS and len(operands) == 1
        is_ordering &= equation.params.get("subset_by_index") is None
        is_ordering &= not equation.params.get("compute_uv")
        if is_ordering:
            return _has_real_entries(equation.outvars[-1].aval)
        return name in _SENSES and _has_real_entries(equation.invars[0].aval)

    def _add(self, register: int, response: Response) -> None:
        if register in self._kinked and response:
            self._responses[register] = added(self._responses.get(register, {}), response)

    def _lift(self, step: int, response: Response) -> bool:
        equation, operands = self.flow.code.equations[step], self.flow.code.operands[step]
        name, is_sure = (
            equation.primitive.name,
            all(s.is_sure and not s.may_vanish for s in response),
        )
        is_sure &= not is_root(equation) or self._is_sure(operands[0])
        if self._only_sure and not is_sure:
            return False
        if name == "svd":
            return self._lift_singular_values(step, response, is_sure)
        if name in _ORDERINGS:
            return self._lift_ordering(step, response, is_sure)
        sense = _SENSES.get(name, 1)
        signs = [(source, *signs_in(sense * weights)) for source, weights in response.items()]
        if any(source.is_sure and wrong.any() for source, _, wrong in signs):
            return False
        used = np.flatnonzero(np.any([right | wrong for _, right, wrong in signs], 0))
        self.found[step] = Lift(partial(self._extreme, step, sense, used), is_sure)
        for register, atom in zip(operands, equation.invars, strict=True):
            ones = np.ones(math.prod(atom.aval.shape))  # type: ignore[attr-defined]
            is_monotone = name in _SENSES and name != "abs"
            monotone = of_signs(ones * (sense > 0), ones * (sense < 0))
            self._add(register, monotone if is_monotone else either_way(ones.size))
        return True

    def _extreme(
        self, step: int, sense: int, used: np.ndarray, epigraphs: Epigraphs, values: Sequence[Any]
    ) -> Array:
        equation, registers = self.flow.code.equations[step], self.flow.code.operands[step]
        name, first = equation.primitive.name, values[registers[0]]
        kind: Any = equation.outvars[0].aval

        def chosen(lines: Array) -> Array:
            lines = lines.reshape(kind.size, -1)
            return lines if used.size == kind.size else lines[used]

        if is_root(equation):
            top = epigraphs.norm(chosen(self._under_squares(registers[0], values)))
        elif name == "abs":
            top = epigraphs.norm(chosen(first))
        elif name in ("max", "min"):
            sides = [jnp.broadcast_to(sense * values[r], kind.shape) for r in registers]
            top = epigraphs.largest(chosen(jnp.stack(sides, -1)), may_be_absent=True)
        else:
            top = epigraphs.largest(chosen(sense * in_lines(equation, first)), may_be_absent=True)
        if used.size < kind.size:
            top = jnp.zeros(kind.size, top.dtype).at[used].set(top)
        return sense * top.reshape(kind.shape)

    def _is_sure(self, squares: int) -> bool:
        """Whether the weights in a sum of squares are known not to be negative."""
        operands = self.flow.code.operands[self.flow.maker[squares]]
        factors = [self.flow.value(r) for r in operands if r not in self.flow.moving]
        inner = all(self._is_sure(r) for r in operands if r in self._squares)
        return inner and all(factor is not None and (factor >= 0).all() for factor in factors)

    def _under_squares(self, squares: int, values: Sequence[Any]) -> Array:
        """The vectors, along a new last axis, whose squared norms are the values in `squares`."""
        step = self.flow.maker[squares]
        equation, operands = self.flow.code.equations[step], self.flow.code.operands[step]
        name, shape = equation.primitive.name, jnp.shape(values[squares])
        if name in ("square", "integer_pow") or (
            name != "add" and len(set(operands)) < len(operands)
        ):
            return values[operands[0]].reshape(*shape, -1)
        inner = [self._under_squares(r, values) for r in operands if r in self._squares]
        if name == "add":
            return jnp.concatenate([jnp.broadcast_to(v, (*shape, v.shape[-1])) for v in inner], -1)
        place = [r in self._squares for r in operands].index(True)
        roots = [inner[0] if k == place else jnp.sqrt(values[r]) for k, r in enumerate(operands)]
        if name == "reduce_sum":
            axes = equation.params["axes"]
            return jnp.moveaxis(roots[0], axes, range(-len(axes), 0)).reshape(*shape, -1)
        if name == "dot_general":
            summed, batch = equation.params["dimension_numbers"]
            apart: Any = ((), ()), tuple((*batch[k], *summed[k]) for k in range(2))
            axes = range(len(batch[0]), len(batch[0]) + len(summed[0]))
            mapped = tuple(-1 if k == place else None for k in range(2))
            terms = jax.vmap(partial(jax.lax.dot_general, dimension_numbers=apart), mapped, -1)
            return jnp.moveaxis(terms(*roots), axes, range(-len(axes), 0)).reshape(*shape, -1)
        mapped = tuple(-1 if k == place else None for k in range(len(roots)))
        return jax.vmap(lambda *parts: bind(equation, parts)[0], mapped, -1)(*roots)

    def _lift_ordering(self, step: int, response: Response, is_sure: bool) -> bool:
        """Lift a sort or an `eigh` if possible, and return whether it was lifted.

        The k-th largest value is `S(k) - S(k - 1)`, where the sum `S(k)` of the k largest is
        convex.
        """
        equation, (operand,) = self.flow.code.equations[step], self.flow.code.operands[step]
        kind: Any = equation.outvars[-1].aval
        axis, is_sort = equation.params.get("dimension", -1), equation.primitive.name == "sort"
        places = np.moveaxis(np.arange(kind.size).reshape(kind.shape), axis, -1)
        places = places.reshape(-1, kind.shape[axis])
        used = _sums_used(response, places[:, 1:], places[:, :-1])
        if not used.any() or (not is_sort and used[:, 1:-1].any()):
            return False
        self.found[step] = Lift(partial(self._ordered, step, used), is_sure)
        for source, weights in response.items() if is_sort else ():
            signs = [s.reshape(kind.shape).any(axis, keepdims=True) for s in signs_in(weights)]
            signs = [np.broadcast_to(flags, kind.shape) for flags in signs]
            self._add(operand, of_signs(signs[0], signs[1], *source[1:]))
        if not is_sort:
            self._add(operand, either_way(kind.size * kind.shape[-1]))
        return True

    def _ordered(
        self, step: int, used: np.ndarray, epigraphs: Epigraphs, values: Sequence[Any]
    ) -> Array:
        """The sorted values, as differences of lifted sums of the largest.

        Sums that are not `used` are left at zero. So single entries may be wrong, but the weighted
        combinations that the function takes of them are right.
        """
        equation, x = self.flow.code.equations[step], values[self.flow.code.operands[step][0]]
        axis, length = equation.params.get("dimension", -1), used.shape[1] + 1
        lift: Any
        if equation.primitive.name == "sort":
            shape, lift = jnp.moveaxis(x, axis, -1).shape, epigraphs.sum_of_largest
            lines = jnp.moveaxis(x, axis, -1).reshape(-1, length)
            total = lines.sum(-1)
        else:
            shape, lift = x.shape[:-1], epigraphs.sum_of_largest_eigenvalues
            lines, lower = x.reshape(-1, length, length), np.tri(length, dtype=bool)
            kept = lower if equation.params["lower"] else lower.T
            lines = jnp.where(kept, lines, lines.conj().mT)
            total = traces(lines)
        sums = jnp.zeros((len(lines), length + 1), total.dtype).at[:, 0].set(total)
        line, start = np.nonzero(used)
        counts = length - 1 - start
        for own in (counts == 1, (counts > 1) & (start == 0), (counts > 1) & (start > 0)):
            if own.any():
                sums = sums.at[line[own], start[own] + 1].set(lift(lines[line[own]], counts[own]))
        return jnp.moveaxis((sums[:, :-1] - sums[:, 1:]).reshape(shape), -1, axis)

    def _lift_singular_values(self, step: int, response: Response, is_sure: bool) -> bool:
        """Lift an `svd` if only the largest singular value and the sum of all are used.

        Unlike sorted values and eigenvalues, singular values are in descending order.
        """
        equation, (operand,) = self.flow.code.equations[step], self.flow.code.operands[step]
        kinds: list[Any] = [equation.outvars[0].aval, equation.invars[0].aval]
        places = np.arange(kinds[0].size).reshape(-1, kinds[0].shape[-1])
        with_zero = {
            source: scipy.sparse.hstack([weights, 0 * weights[:, :1]], format="csr")
            for source, weights in response.items()
        }
        following = np.pad(places[:, 1:], ((0, 0), (0, 1)), constant_values=places.size)
        used = _sums_used(with_zero, places, following)
        if not used.any() or used[:, 1:-1].any():
            return False
        self.found[step] = Lift(partial(self._singular_values, step, used), is_sure)
        self._add(operand, either_way(kinds[1].size))
        return True

    def _singular_values(
        self, step: int, used: np.ndarray, epigraphs: Epigraphs, values: Sequence[Any]
    ) -> Array:
        """The singular values, as differences of lifted norms. See `_ordered` for what is valid."""
        x = values[self.flow.code.operands[step][0]]
        matrices, sums = x.reshape(-1, *x.shape[-2:]), jnp.zeros(used.shape, x.real.dtype)
        norms = {used.shape[1] - 1: epigraphs.nuclear_norm, 0: epigraphs.spectral_norm}
        for last, norm in norms.items():
            if (own := np.flatnonzero(used[:, last])).size:
                sums = sums.at[own, last].set(norm(matrices[own]))
        return jnp.diff(sums, prepend=0).reshape(*x.shape[:-2], -1)

    def run(self, epigraphs: Epigraphs, leaves: Sequence[Array]) -> list[Array]:
        """The function's outputs, with its kinks lifted."""
        code, values = self.flow.code, [*self.flow.constants, *leaves]
        for step, equation in enumerate(code.equations):
            values.extend(bind(equation, [values[r] for r in code.operands[step]]))
            if step in self.found:
                values[-1] = self.found[step].rewrite(epigraphs, values)
        return [values[register] for register in code.outputs]


def _sums_used(response: Response, larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """Mark the sums of the k largest values that have a nonzero weight in `response`.

    `larger` and `smaller` index adjacent sorted values. The sum down to `larger` has the weight
    `w[larger] - w[smaller]`. If any sum's weight has the wrong sign for lifting, none is marked.
    """
    used: Any = np.zeros(larger.size, bool)
    for source, weights in response.items():
        above, below = (weights[:, places.ravel()] for places in (larger, smaller))
        rises = above - below
        rises = scipy.sparse.csr_array(rises.multiply(abs(rises) > _SAME_WEIGHT * abs(above)))
        up, down = signs_in(rises.T)
        if np.any(down if source.is_sure else up & down):
            return np.zeros(larger.shape, bool)
        used |= np.logical_or(*signs_in(rises))
    return used.reshape(larger.shape)


def _has_real_entries(kind: Any) -> bool:
    return is_real(kind) and kind.size > 0
