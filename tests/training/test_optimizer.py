"""`ConstrainedOptimizer`, on problems whose answers are known."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc
from jaxcon.interop.optax import ConstrainedOptimizer, domain_by_path
from tests.support import close, flax_nnx, sampled

STEPS = 2000
ADAM = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
NOISE = np.random.default_rng(0).normal(0, 0.3, (STEPS, 3))


def train(trainer, params, batches):
    weights, rest = eqx.partition(params, eqx.is_array)

    def step(carry, batch):
        params, state = trainer.step(eqx.combine(carry[0], rest), carry[1], batch)
        return (eqx.filter(params, eqx.is_array), state), None

    weights, state = jax.lax.scan(step, (weights, trainer.init(params, batches[0])), batches)[0]
    return eqx.combine(weights, rest), state


def distance(x, noise):
    return jnp.sum((x - jnp.array([3.0, 4]) - noise[:2]) ** 2)


def test_noisy_rows_in_any_units():
    def run(unit):
        rows = {
            "disk": jc.Inequality(lambda x, noise: unit * (x @ x + noise[2]), upper=unit),
            "idle": jc.Inequality(lambda x, _: x / unit, -2 / unit, 2 / unit),
        }
        return train(ConstrainedOptimizer(distance, ADAM, constraints=rows), jnp.zeros(2), NOISE)

    units = np.array([1e-9, 1, 1e9])
    x, state = jax.jit(jax.vmap(run))(units)
    close(x, np.tile([0.6, 0.8], (3, 1)), 0.02)
    close(state.multipliers["disk"] * units, -4, 0.05)
    assert not state.multipliers["idle"].any() and not state.violations["idle"].any()


OPTIMIZERS = {
    "sgd": optax.sgd(0.1),
    "momentum": optax.sgd(0.005, 0.9),
    "lbfgs": optax.lbfgs(),
    "accumulating": optax.MultiSteps(optax.adam(0.05), 4),
    "warm-up": optax.adam(optax.join_schedules([lambda _: 0.0, lambda _: 0.02], [500])),
}


@pytest.mark.parametrize(("kind",), sampled(zip(OPTIMIZERS), lambda kind: kind == "sgd"))
def test_many_equal_rows_from_the_losss_own_minimum(kind):
    rows = jc.Equality(lambda x, _: jnp.full(50, x.sum() - 1))
    trainer = ConstrainedOptimizer(distance, OPTIMIZERS[kind], constraints=rows)
    x, state = train(trainer, jnp.array([3.0, 4]), 0 * NOISE)
    close(x, [0, 1], 0.01)
    close(state.multipliers[0].sum(), -6, 0.05)


def test_frozen_weights_a_slack_norm_of_zero_and_donated_buffers():
    def loss(p, noise):
        return distance(p["head"], noise)

    rows = [
        jc.Inequality(lambda p, _: 1e20 * (1000 * p["body"] + p["head"].sum()), upper=1e20),
        jc.Inequality(lambda p, _: jnp.linalg.norm(p["head"]), upper=100.0),
    ]
    parts = {"body": optax.set_to_zero(), "head": ADAM}
    optimizer = optax.multi_transform(parts, {name: name for name in parts})
    trainer, batch = ConstrainedOptimizer(loss, optimizer, constraints=rows), np.zeros(3, "float32")
    with jax.enable_x64(False):
        params = {"body": jnp.zeros(()), "head": jnp.zeros(2)}
        state, step = trainer.init(params, batch), jax.jit(trainer.step, donate_argnums=(0, 1))
        for _ in range(STEPS):
            params, state = step(params, state, batch)
        close([*params["head"], 1e20 * state.multipliers[0]], [0, 1, -6], 0.01)


def test_a_spoilt_batch_is_skipped():
    row = jc.Equality(lambda x, noise: x.sum() - 1 + noise[2])
    trainer = ConstrainedOptimizer(distance, optax.apply_if_finite(ADAM, 5), constraints=row)
    batches = np.where(np.arange(STEPS)[:, None] % 100 == 0, np.nan, NOISE)
    close(train(trainer, jnp.zeros(2), batches)[0], [0, 1], 0.03)


class Model(eqx.Module):
    layer: eqx.nn.Linear
    dropout: eqx.nn.Dropout

    def __call__(self, x):
        return self.dropout(self.layer(x))


MODELS = {
    "equinox": lambda: Model(
        eqx.nn.Linear(3, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.3, inference=True)
    ),
    "flax": lambda: flax_nnx().Linear(3, 1, param_dtype=jnp.float64, rngs=flax_nnx().Rngs(0)),
}


@pytest.mark.parametrize("library", MODELS)
def test_a_model_reaches_the_boundary_of_its_domain(library):
    """With independent inputs, the best weights are the truth's projection."""
    model, inputs = MODELS[library](), np.random.default_rng(0).normal(size=(STEPS, 32, 3))
    sets = {"layer.weight": jc.Simplex()} if library == "equinox" else {"kernel": jc.HalfLine(0)}

    def loss(model, x):
        return jnp.mean((jax.vmap(model)(x)[:, 0] - x @ jnp.array([0.7, 0.3, -0.4])) ** 2)

    bias = jc.Inequality(lambda model, _: model(jnp.zeros(3)), 0.5)
    trainer = ConstrainedOptimizer(loss, ADAM, constraints=bias, domain=domain_by_path(model, sets))
    trained = train(trainer, model, inputs)[0]
    close(jax.vmap(trained)(np.eye(4, 3))[:, 0], [1.2, 0.8, 0.5, 0.5], 0.02)
    assert trained(np.eye(3)[2]) == trained(np.zeros(3))
    state = trainer.init(model, inputs[0])
    stepped = eqx.filter_jit(trainer.step)(model, state, inputs[0])[0]
    chex.assert_trees_all_equal_structs(stepped, model)


def test_mistakes():
    with pytest.raises(TypeError, match=r"constraints\[0\].*domain"):
        ConstrainedOptimizer(distance, ADAM, constraints=jc.Ball())
    with pytest.raises(TypeError, match="optax"):
        ConstrainedOptimizer(distance, jc.Newton())
    with pytest.raises(TypeError, match="Integer"):
        ConstrainedOptimizer(distance, ADAM, domain=jc.Integer()).init(jnp.zeros(2), NOISE[0])
    trainer = ConstrainedOptimizer(distance, ADAM, constraints=jc.Equality(lambda _, noise: noise))
    with pytest.raises(ValueError, match="shapes must not change"):
        trainer.step(jnp.zeros(2), trainer.init(jnp.zeros(2), NOISE[0]), NOISE[0, :2])
