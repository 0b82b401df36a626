"""Replaces each cone, near a solution, by smooth equations for its active face."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import Mask, PyTree, Vector, probe, sqrt_eps, tiny
from jaxcon.reading.problem import Problem
from jaxcon.standard_form.models import first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit

# A gradient that vanishes along this many pseudo-random directions is taken to be zero.
_PROBES = 3


class Faces(NamedTuple):
    faces: list[PyTree]
    y: Vector  # all rows' multipliers, with the face equations' in place of the cones'
    active: Mask  # of the cones' rows

    @staticmethod
    def at(
        program: Program,
        x: Vector,
        y: Vector | None,
        sizes: Vector,
        defined: tuple[Vector, Vector] | None = None,
    ) -> "Faces":
        """Identify the active face of each cone at `x`.

        An eigenvalue is active, and held at zero, if it is smaller than its multiplier, each
        relative to its own scale. With no multipliers, it is active if it is below `√tol`.
        `defined` is a point and multipliers from `Problem.definitions`, used for cones that `y`
        leaves inactive.
        """
        model, cones = first_order(program, x), program.cones
        row_scales = cones.peak(model.row_scales(sizes)) + tiny(x) ** 0.25
        if y is None:
            y, pressure = jnp.zeros_like(model.rows), jnp.sqrt(program.tol) * cones.identity
        else:
            pressure = cones.tail(y) * row_scales / (objective_unit(model, sizes) + tiny(x) ** 0.25)
        point = cones.tail(model.rows) / row_scales - pressure
        if defined is not None:
            tight, dual = cones.tail(program.rows(defined[0])), cones.tail(defined[1])
            is_loose = (cones.apply("least", point) > 0) & (cones.peak(jnp.abs(dual)) > 0)
            # Raise all eigenvalues slightly, so that one tied with the active one stays inactive.
            on_edge = tight / row_scales - dual + sqrt_eps(x) * cones.identity
            point = jnp.where(is_loose, on_edge, point)
            y = cones.with_tail(y, jnp.where(is_loose, 0, cones.tail(y)))
        faces = cones.each("face", point)
        held, equations = zip(*cones.each("on_face", faces, y), strict=True)

        # Where a symmetry doubles an eigenvalue, some equations hold for every `x`. Their gradients
        # are rounding error, which would act as a constraint, so they are dropped.
        def cancels(way: Vector) -> Mask:
            return cones.flat(cones.each("cancels", faces, model.push(sizes * way)), bool)

        ways = jnp.stack([probe(x.size, x.dtype, seed) for seed in range(_PROBES)])
        active = cones.flat(equations, bool) & ~jax.vmap(cancels)(ways).all(0)
        return Faces(faces, cones.with_tail(y, cones.flat(held)), active)

    def problem(self, problem: Problem) -> Problem:
        structure = replace(problem.structure, has_linear_rows=False)
        return replace(problem, faces=self.faces, structure=structure)

    def cone_multipliers(self, program: Program, x: Vector, y: Vector) -> Vector:
        """Convert multipliers of the face equations to those of `program`, which has the cones."""
        cones, rows = program.cones, program.cones.tail(program.rows(x))
        pull = jax.vjp(lambda rows: cones.apply("reduced", self.faces, rows), rows)[1]
        points = cones.stacked(pull(cones.tail(y))[0])
        return cones.with_tail(y, cones.flat([p if p.ndim < 3 else (p + p.mT) / 2 for p in points]))
