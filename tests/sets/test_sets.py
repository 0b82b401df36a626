"""One set of invariants for every set and every map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close

INF = np.inf
TRIANGLE = np.array([[0.0, 0], [2, 0.5], [0.5, 3]])
PENTAGON = np.array([[0.0, 0], [-1, 2], [1, 3], [3, 2], [2, -0.5]])
WITH_COLLINEAR = np.array([[0.0, 0], [1, 0], [2, 0], [2, 2], [0, 2], [0, 1]])
ROWS = np.array([[0.0, 1, 2, -1], [0, 3, -1, 1]])
REDUNDANT = np.vstack([ROWS, ROWS.sum(0), np.zeros(4)])
FACES = np.random.default_rng(0).normal(size=(12, 3))
CAPPED = np.vstack([np.eye(3), np.ones(3)])
TOL = 1e-9


def between(values, lower, upper):
    return np.all(
        (values >= np.asarray(lower) - TOL) & (values <= np.asarray(upper) + TOL), axis=-1
    )


def in_polygon(vertices):
    def holds(x):
        edges, offsets = np.roll(vertices, -1, 0) - vertices, x[..., None, :] - vertices
        sides = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
        return between(sides, 0, INF) | between(sides, -INF, 0)

    return holds


def as_drawn(points):
    return points


def onto(A, b):
    return lambda x: x - (x @ A.T - b) @ np.linalg.pinv(A).T


def gram(points):
    return points @ points.swapaxes(-1, -2) + 0.1 * np.eye(3)


def correlations(points):
    deviations = np.sqrt(np.diagonal(gram(points), axis1=-2, axis2=-1))
    return gram(points) / deviations[..., None] / deviations[..., None, :]


def is_semidefinite(x):
    return np.all(x == x.swapaxes(-1, -2), (-1, -2)) & between(np.linalg.eigvalsh(x), 0, INF)


def cases():
    """Name, set, shape of a member, an independent test of membership, and how to draw members."""
    lower, upper = [-1, 0.5, -INF, -INF], [2, INF, 1, INF]
    yield "real", jc.Real(), (2,), lambda x: between(x, -INF, INF), as_drawn
    for via in ("sigmoid", "cosine", "quadratic"):
        yield (
            f"interval-{via}",
            jc.Interval(lower, upper, via),
            (4,),
            lambda x: between(x, lower, upper),
            as_drawn,
        )
    for via in ("softplus", "exp", "square"):
        yield (
            f"above-{via}",
            jc.HalfLine(lower=-1, via=via),
            (2,),
            lambda x: between(x, -1, INF),
            as_drawn,
        )
        yield (
            f"below-{via}",
            jc.HalfLine(upper=1, via=via),
            (2,),
            lambda x: between(x, -INF, 1),
            as_drawn,
        )
    for via in ("sigmoid", "cosine"):
        yield (
            f"simplex-{via}",
            jc.Simplex(2, via),
            (4,),
            lambda x: between(x, 0, 2) & between(x.sum(-1, keepdims=True), 2, 2),
            lambda x: 2 * abs(x) / abs(x).sum(-1, keepdims=True),
        )
        yield f"triangle-{via}", jc.Triangle(TRIANGLE, via), (2,), in_polygon(TRIANGLE), as_drawn
        yield f"polygon-{via}", jc.Polygon(PENTAGON, via), (2,), in_polygon(PENTAGON), as_drawn
        yield (
            f"rows-{via}",
            jc.LinearInequality(ROWS, [-1, 0], [2, None], via),
            (4,),
            lambda x: between(x @ ROWS.T, [-1, 0], [2, INF]),
            as_drawn,
        )
    yield "collinear", jc.Polygon(WITH_COLLINEAR), (2,), lambda x: between(x, 0, 2), as_drawn
    for via, size in [("radial", 3), ("polar", 1), ("polar", 2), ("polar", 3), ("polar", 4)]:
        yield (
            f"ball-{via}-{size}",
            jc.Ball(2, 0.5, via),
            (size,),
            lambda x: np.linalg.norm(x - 0.5, axis=-1) <= 2 + TOL,
            as_drawn,
        )
    right = np.array([1.0, 2, 3, 0])
    for via in ("nullspace", "elimination"):
        yield (
            f"equality-{via}",
            jc.LinearEquality(REDUNDANT, right, via=via),
            (4,),
            lambda x: between(x @ REDUNDANT.T, right, right),
            onto(REDUNDANT, right),
        )
    yield (
        "rows-equal-sides",
        jc.LinearInequality(ROWS, [1, 0], [1, 4]),
        (4,),
        lambda x: between(x @ ROWS.T, [1, 0], [1, 4]),
        onto(ROWS[:1], 1),
    )
    yield (
        "polytope",
        jc.LinearInequality(FACES, upper=2),
        (3,),
        lambda x: between(x @ FACES.T, -INF, 2),
        as_drawn,
    )
    yield (
        "cone",
        jc.LinearInequality(CAPPED, -1),
        (3,),
        lambda x: between(x @ CAPPED.T, -1, INF),
        as_drawn,
    )
    yield (
        "polytope-equal-sides",
        jc.LinearInequality(CAPPED, [0, 0, 0, 3], [2, 2, None, 3]),
        (3,),
        lambda x: between(x @ CAPPED.T, [0, 0, 0, 3], [2, 2, INF, 3]),
        onto(CAPPED[3:], 3),
    )
    for low, high in [(-INF, INF), (-2, INF), (-INF, 2), (-2, 2)]:
        yield (
            f"ordered({low},{high})",
            jc.Ordered(low, high),
            (3,),
            lambda x, low=low, high=high: between(np.diff(x), 0, INF) & between(x, low, high),
            np.sort,
        )
    yield (
        "sphere",
        jc.Sphere(2),
        (3,),
        lambda x: between(np.linalg.norm(x, axis=-1, keepdims=True), 2, 2),
        lambda x: 2 * x / np.linalg.norm(x, axis=-1, keepdims=True),
    )
    yield "diamond", jc.Ball(3, 0.5, norm=1), (3,), lambda x: abs(x - 0.5).sum(-1) <= 3, as_drawn
    yield (
        "cholesky",
        jc.Cholesky(),
        (3, 3),
        lambda x: (x == np.tril(x)).all((-2, -1)) & between(np.diagonal(x, 0, -2, -1), 0, INF),
        np.tril,
    )
    yield "covariance", jc.PositiveDefinite(), (3, 3), is_semidefinite, gram
    yield (
        "correlation",
        jc.Correlation(),
        (3, 3),
        lambda x: is_semidefinite(x) & between(np.diagonal(x, axis1=-2, axis2=-1), 1, 1),
        correlations,
    )


@pytest.mark.parametrize(
    ("region", "shape", "holds", "draw"), [pytest.param(*rest, id=name) for name, *rest in cases()]
)
def test_invariants(region, shape, holds, draw):
    rng = np.random.default_rng(1)
    anywhere = 1.5 * rng.normal(size=(400, *shape))
    members = draw(anywhere)[holds(draw(anywhere))][:20]
    size = jax.eval_shape(region.inverse, members).shape[-1]
    u = 2 * rng.normal(size=(20, size))
    extreme = np.float32(rng.choice([-1e4, -100, -20, 0, 20, 100, 1e4], (40, size)))

    @jax.jit
    def measure(region):
        inner = region.inverse(members)
        image, log_det = region.forward_and_log_det(u)
        saturated, pull = jax.vjp(region.forward, extreme)
        moved = region.astype(float).move_inside(jnp.asarray(anywhere), 0.01)
        return {
            "image": image,
            "covered": region.forward(inner),
            "recovered": region.inverse(image),
            "log_dets": [
                region.forward_log_det_jacobian(inner),
                -region.inverse_log_det_jacobian(members),
            ],
            "one_log_det": log_det[0],
            "slopes": jax.vmap(jax.jacfwd(region.forward))(inner).reshape(len(inner), -1, size),
            "contains": region.contains(jnp.concatenate([anywhere, members])),
            "moved": moved,
            "saturated": saturated,
            "saturated_inside": region.contains(saturated),
            "saturated_gradient": pull(jnp.ones_like(saturated))[0],
        }

    found = jax.tree.map(np.asarray, measure(region))
    assert len(members) == 20
    assert holds(found["image"]).all()
    assert holds(found["moved"]).all()
    close(found["covered"], members, 1e-8)
    if region.is_bijective:
        close(found["recovered"], u, 1e-6)
    volumes = np.linalg.slogdet(found["slopes"].swapaxes(1, 2) @ found["slopes"])[1] / 2
    for log_dets in found["log_dets"]:
        close(log_dets.reshape(20, -1).sum(1), volumes, 1e-6)
    assert found["one_log_det"].shape == shape[: len(shape) - region.event_ndims]
    expected = holds(np.concatenate([anywhere, members]))
    np.testing.assert_array_equal(found["contains"].reshape(len(expected), -1).all(1), expected)
    assert found["saturated"].dtype == np.float32
    assert found["saturated_inside"].all()
    assert np.isfinite(found["saturated"]).all()
    assert np.isfinite(found["saturated_gradient"]).all()


def test_maps_follow_their_formulas():
    u = np.array([-0.7, 0.2, 0.8, 1.3])
    sigmoid = 1 / (1 + np.exp(-u))
    close(jc.Interval(1, 4).forward(u), 1 + 3 * sigmoid, 1e-14)
    close(jc.Interval(1, 4, "cosine").forward(u), 2.5 + 1.5 * np.cos(u), 1e-14)
    close(jc.Interval(1, 4, "quadratic").forward(u), [1, 1 + 6 * 0.04, 4 - 6 * 0.04, 4], 1e-14)
    close(jc.HalfLine(lower=1, via="square").forward(u), 1 + u**2, 1e-14)
    (s, t), (v0, v1, v2) = sigmoid[:2], TRIANGLE
    close(jc.Triangle(TRIANGLE).forward(u[:2]), v2 + t * (v0 + s * (v1 - v0) - v2), 1e-14)
    close(jc.Simplex().forward(u[:2]), [t * (1 - s), t * s, 1 - t], 1e-14)


def test_a_bounded_polytope_is_inverted_by_its_barrier_gradient():
    x = np.array([0.1, -0.2, 0.3])
    close(jc.LinearInequality(FACES, upper=2).inverse(x), (1 / (2 - FACES @ x)) @ FACES, 1e-12)


def test_folding_maps_say_so():
    folding = [jc.Interval(0, 1, "cosine"), jc.HalfLine(0, via="square"), jc.Ball(via="polar")]
    assert not any(region.is_bijective for region in folding)


def test_equal_bounds_pin_an_entry():
    region = jc.Interval([2, 0], [2, 1])
    close(region.forward(jnp.array([5.0, 0.0])), [2, 0.5])
    close(region.inverse(jnp.array([2.0, 0.5])), [0, 0])


def test_elimination_keeps_the_free_variables_and_pivots_away_from_tiny_columns():
    region = jc.LinearEquality([[1e-14, 1, 0], [0, 1, 2]], [1, 3], via="elimination")
    close(region.forward(jnp.array([7.0])), [7, 1, 1], 1e-12)


def test_polytope_map_has_derivatives_in_its_parameters():
    def image(upper):
        return jc.LinearInequality(FACES, upper=upper).forward(jnp.array([1.0, -2, 0.5]))

    image, upper = jax.jit(image), jnp.linspace(1, 2, 12)
    direction = np.sin(np.arange(12.0))
    expected = (image(upper + 1e-6 * direction) - image(upper - 1e-6 * direction)) / 2e-6
    close(jax.jit(jax.jacrev(image))(upper) @ direction, expected)


def test_rows_are_sorted_in_order_whatever_their_units():
    A = np.array([[1e-12, 0, 0], [1e9, 1e9, 0], [0, 2, 0], [0, 0, 0], [1, 0, 0], [0, 0, 0]])
    report = jc.analyze_rows(A, [1e-12, 3e9, 4, 0, 5, 1])
    assert (report.kept, report.redundant, report.conflicting) == ((0, 1), (2, 3), (4, 5))
    assert report.rank == 2
