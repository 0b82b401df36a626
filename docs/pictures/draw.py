"""Draws the manual's pictures, with jaxcon's own maps and solvers: `make pictures`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcon as jc

PANEL = 2.9  # inches
REACH = np.linspace(-4, 4, 17)  # far enough to come near a sigmoid's ends


def panels(count, solid=()):
    """A row of axes, of which those in `solid` have three dimensions."""
    figure = plt.figure(figsize=(PANEL * count, 1.1 * PANEL), layout="constrained")
    return [
        figure.add_subplot(1, count, k + 1, projection="3d" if k in solid else None)
        for k in range(count)
    ]


def curves(sets, u):
    for ax, (title, region) in zip(panels(len(sets)), sets.items(), strict=True):
        ax.plot(u, region.forward(u))
        for bound in (region.lower, region.upper):
            if bound is not None:
                ax.axhline(bound, color="gray", linewidth=0.8, linestyle="--")
        ax.set(title=title, xlabel="u", ylabel="x")


def grid(ax, title, region, ticks=REACH):
    """The image of a square grid under the set's map."""
    along = np.linspace(ticks[0], ticks[-1], 200)
    lines = np.stack(np.broadcast_arrays(ticks[:, None], along), -1)
    for family, colour in ((lines, "C0"), (lines[..., ::-1], "C1")):
        for line in np.asarray(region.forward(family)):
            ax.plot(*line.T, color=colour, linewidth=0.8)
    ax.set(title=title, aspect="equal")
    ax.locator_params(nbins=3)


def interval():
    maps = ("sigmoid", "cosine", "quadratic")
    curves({via: jc.Interval(0, 1, via=via) for via in maps}, np.linspace(-5, 5, 400))


def half_line():
    maps = ("softplus", "exp", "square")
    curves({via: jc.HalfLine(lower=0, via=via) for via in maps}, np.linspace(-2.5, 2.5, 400))


def polygon():
    left, middle, right = panels(3, solid=[1])
    grid(left, "Triangle", jc.Triangle([[0, 0], [2, 0], [0.6, 1.8]]))
    grid(middle, "Simplex", jc.Simplex())
    middle.view_init(25, 45)
    grid(right, "Polygon", jc.Polygon([[0, 1], [0.4, 0], [1.6, 0], [2, 1.1], [1, 2]]))


def ball():
    radial, polar, diamond, sphere = panels(4, solid=[3])
    grid(radial, "Ball, radial", jc.Ball())
    grid(polar, "Ball, polar", jc.Ball(via="polar"), np.linspace(0, np.pi, 17))
    grid(diamond, "Ball, norm=1", jc.Ball(norm=1), np.sinh(REACH))
    grid(sphere, "Sphere", jc.Sphere(), REACH / 2)


def equality():
    for ax, via in zip(panels(2, solid=[0, 1]), ("nullspace", "elimination"), strict=True):
        grid(ax, via, jc.LinearEquality([[1, 1, 1.5]], 1, via=via), np.linspace(-1, 1, 9))
        ax.view_init(30, 35)


def inequality():
    independent, dependent, ordered = panels(3)
    grid(independent, "independent rows", jc.LinearInequality([[1, -0.5], [-0.3, 1]], 0, 1))
    angles = 2 * np.pi * np.arange(5) / 5
    pentagon = jc.LinearInequality(np.c_[np.sin(angles), -np.cos(angles)], upper=1)
    grid(dependent, "dependent rows", pentagon, np.sinh(REACH))
    grid(ordered, "Ordered", jc.Ordered(0, 1))


def matrices():
    """Three entries of each matrix, for random coordinates."""
    rng = np.random.default_rng(0)
    triangle, below = ((0, 0), (1, 1), (1, 0)), ((1, 0), (2, 0), (2, 1))
    column = (0, 0), (1, 0), (2, 0)
    cases = [
        (jc.Cholesky(), (3,), triangle),
        (jc.PositiveDefinite(), (3,), triangle),
        (jc.Correlation(), (3,), below),
        (jc.Orthogonal(), (3, 2), column),
    ]
    for ax, (region, shape, entries) in zip(panels(4, solid=range(4)), cases, strict=True):
        x = region.forward(rng.uniform(-3, 3, (3000, *shape)))
        points = [x[:, i, j] for i, j in entries]
        ax.scatter(*points, c=points[-1], s=2)
        labels = {f"{a}label": f"x[{i}, {j}]" for a, (i, j) in zip("xyz", entries, strict=True)}
        ax.set(title=type(region).__name__, **labels)
        ax.set_box_aspect(None, zoom=0.8)
        ax.locator_params(nbins=3)


def kuhn_tucker():
    m = np.linspace(-1, 2, 400)
    _, ax = plt.subplots(figsize=(2 * PANEL, PANEL), layout="constrained")
    ax.plot(m, jc.Interval(0, 1, via="quadratic").forward(m), label="x, on [0, 1]")
    ax.plot(m, np.minimum(m, 0) ** 2, "--", label="lower multiplier")
    ax.plot(m, np.maximum(m - 1, 0) ** 2, ":", label="upper multiplier")
    ax.set(xlabel="m")
    ax.legend(loc=(0.13, 0.62), frameon=False)


def shade_half_disk(ax):
    angles = np.linspace(-np.pi / 4, 3 * np.pi / 4, 200)
    ax.fill(np.cos(angles), np.sin(angles), color="0.92", zorder=0)
    ax.set(aspect="equal")


def barrier():
    def objective(x):
        return (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2

    inside = jc.Inequality(lambda x: jnp.array([1 - x @ x, x[0] + x[1]]))
    plane, distances = panels(2)
    shade_half_disk(plane)
    for kind in ("log", "inverse"):
        solver = jc.Barrier(kind, mu0=64)
        found = jc.minimize(objective, [0.5, 0.5], constraints=inside, solver=solver, history=True)
        mu, x = np.asarray(found.history.mu), np.asarray(found.history.x)
        on_path = np.flatnonzero((mu[1:] < mu[:-1]) & (mu[:-1] > 1e-4))
        plane.plot(*x[on_path].T, ".-", label=kind)
        distances.loglog(mu[on_path], np.linalg.norm(x[on_path] - found.x, axis=1), ".-")
    plane.plot(*found.x, "k*", label="answer")
    plane.set(xlim=(-0.2, 0.8), ylim=(0.1, 1.1), title="central paths")
    plane.legend(loc="lower left", frameon=False)
    distances.set(xlabel="μ", title="distance from the answer")


def half_disk():
    """The README's example."""

    def nearest(target):
        return jc.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.zeros(2),
            domain=jc.Ball(),
            constraints=jc.Inequality(lambda x: x[0] + x[1]),
        )

    targets = np.random.default_rng(0).uniform([-4, -1.4], [4, 1.6], (700, 2))
    found = jax.vmap(nearest)(targets)
    assert found.success.all()
    on_circle, on_line = (abs(m) > 1e-6 for m in jax.tree.leaves(found.multipliers)[::-1])
    _, ax = plt.subplots(figsize=(3 * PANEL, 1.25 * PANEL), layout="constrained")
    shade_half_disk(ax)
    for number, label in enumerate(["none active", "the disk", "the inequality", "both"]):
        chosen = np.asarray(on_circle + 2 * on_line == number)
        colour = ("0.4", "C0", "C1", "C2")[number]
        paths = np.stack([targets[chosen], found.x[chosen]])
        ax.plot(paths[..., 0], paths[..., 1], color=colour, linewidth=0.4, alpha=0.5)
        ax.plot(*targets[chosen].T, ".", color=colour, markersize=4, label=label)
    ax.axis("off")
    ax.figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    maps = interval, half_line, polygon, ball, equality, inequality, matrices
    for draw in (*maps, kuhn_tucker, barrier, half_disk):
        draw()
        plt.savefig(Path(__file__).with_name(draw.__name__.replace("_", "-") + ".png"), dpi=110)
        plt.close()
