"""How a sparse problem's derivatives are found and factored."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxcon.arrays import Shape
from jaxcon.linalg.elimination import Elimination
from jaxcon.linalg.matrices import Pattern
from jaxcon.linalg.riccati import Sweep
from jaxcon.sparsity.colouring import Colouring
from jaxcon.sparsity.stages import find_sweep


class Patterns(NamedTuple):
    hessian: Pattern  # of the Lagrangian
    jacobian: Pattern
    objective: Pattern  # its part of the Hessian
    bending: Pattern  # the rows' part, without a diagonal of its own
    equalities: Sequence[Shape]  # the arrays that make the first rows


class ByStages(NamedTuple):
    """Each derivative has colours of its own, so that a step takes only those that it needs."""

    sweep: Sweep
    jacobian: Colouring
    objective: Colouring
    bending: Colouring  # gives only the lower triangle

    @staticmethod
    def of(patterns: Patterns, sweep: Sweep) -> "ByStages":
        no_hessian, no_jacobian = (
            Pattern(p.shape, p.rows[:0], p.columns[:0]) for p in patterns[:2]
        )
        parts = [(no_hessian, patterns.jacobian), *((p, no_jacobian) for p in patterns[2:4])]
        horizon = tuple(range(sweep.shape[0] - 2, sweep.shape[0] + 1))
        jacobian, objective, bending = (replace(Colouring.of(*p), horizon=horizon) for p in parts)
        lower = patterns.bending.lower_triangle()
        return ByStages(sweep, jacobian, objective, replace(bending, hessian=lower))

    def __str__(self) -> str:
        stages, states, inputs = self.sweep.shape
        return f"Riccati sweeps over {stages - 1} stages of {states} states and {inputs} inputs"


@dataclass(frozen=True)
class Sparsity:
    digest: bytes  # of the patterns, which determine the rest
    colouring: Colouring = field(compare=False)
    elimination: Elimination = field(compare=False)
    stages: ByStages | None = field(compare=False)
    obstacle: str | None = field(compare=False)  # why it has no stages, if it has equalities

    @staticmethod
    def of(
        patterns: Patterns, elimination: Elimination, is_symmetric: bool, most_products: float
    ) -> "Sparsity":
        """A sweep is planned if it takes at most so many multiplications."""
        hessian, jacobian, _, _, shapes = patterns
        sizes = [pattern.rows.size for pattern in patterns[:4]]
        digest = hashlib.blake2b(repr((jacobian.shape, sizes, shapes, is_symmetric)).encode())
        for pattern in patterns[:4]:
            digest.update(np.concatenate([pattern.rows, pattern.columns]).tobytes())
        found = find_sweep(hessian, jacobian, shapes, most_products) if shapes else None
        return Sparsity(
            digest.digest(),
            Colouring.of(hessian, jacobian, is_symmetric),
            elimination,
            ByStages.of(patterns, found) if isinstance(found, Sweep) else None,
            found if isinstance(found, str) else None,
        )

    def __repr__(self) -> str:
        return f"Sparsity({self.digest[:4].hex()})"
