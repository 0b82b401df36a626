"""A stochastic method of multipliers around an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon.arrays import (
    PyTree,
    Scalar,
    Vector,
    as_floating,
    is_real,
    join,
    largest_in,
    library_settings,
    split,
)
from jaxcon.reading.calling import call_named
from jaxcon.reading.constraints import Equality, Inequality, by_name, listed
from jaxcon.reading.problem import sides_of
from jaxcon.sets import Set
from jaxcon.standard_form.blocks import Block, side_of
from jaxcon.status import constraint_name
from jaxcon.training.coordinates import Coordinates, Kept
from jaxcon.training.multipliers import Controller


class ConstrainedState(NamedTuple):
    r"""The state that a :class:`~jaxcon.interop.optax.ConstrainedOptimizer` carries between steps.

    It is a pytree of arrays, so it can be the carry of `jax.lax.scan`.

    Attributes:
        loss: The loss on the last batch, before the step was taken.
        multipliers: For each constraint, a pytree shaped like its value, with the signs of
            :class:`~jaxcon.Multipliers`. They are in a tuple, or in a dict if the constraints have
            names.
        violations: The largest violation of each constraint on the last batch, also before the
            step, in a tuple or a dict likewise.
        optimizer_state: The state of the optax optimizer.
        memory: Internal state, whose form may change between releases.

    Examples:
        At :math:`w = 3` the loss :math:`w^2` is 9, and :math:`w \le 1` is violated by 2:

        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> from jaxcon.interop.optax import ConstrainedOptimizer
        >>> cap = jc.Inequality(lambda w: w, upper=1)
        >>> trainer = ConstrainedOptimizer(jnp.square, optax.sgd(0.1), constraints={"cap": cap})
        >>> state = trainer.init(jnp.array(3.0))
        >>> print(state.loss, state.violations["cap"])
        9.0 2.0
    """

    loss: Array
    multipliers: Any
    violations: Any
    optimizer_state: Any
    memory: Any


class _Memory(NamedTuple):
    controller: Controller
    kept: Kept
    earlier: PyTree  # the optimizer's variables before the last step


class _Rows(NamedTuple):
    """The constraints on one batch."""

    values: list[PyTree]
    lower: Vector
    upper: Vector

    @property
    def flat(self) -> Vector:
        return join(jax.tree.leaves(self.values), self.lower.dtype)

    def shaped(self, flat: Vector) -> list[PyTree]:
        leaves, structure = jax.tree.flatten(self.values)
        return structure.unflatten(split(flat, [leaf.shape for leaf in leaves]))


def _blocks(item: Equality | Inequality, name: str, value: PyTree) -> list[Block]:
    kinds, leaves = jax.eval_shape(lambda: value), jax.tree.leaves(value)
    if not all(map(is_real, leaves)):
        raise TypeError(f"{name} must return floating numbers, but it returned {kinds}.")
    sides = sides_of(Inequality(item.fn, 0, 0) if isinstance(item, Equality) else item, name, kinds)
    return [Block(leaf, *own) for leaf, own in zip(leaves, sides, strict=True)]


def _with_secants(optimizer_state: Any, last_gradient: Callable[[], PyTree]) -> Any:
    """Recompute L-BFGS's stored gradient, so that its secant pair uses one set of multipliers."""

    def is_lbfgs(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    def renewed(node: Any) -> Any:
        if not is_lbfgs(node):
            return node
        return node._replace(updates=jax.tree.map(jnp.conj, last_gradient()))

    return jax.tree.map(renewed, optimizer_state, is_leaf=is_lbfgs)


class ConstrainedOptimizer:
    r"""Train under constraints, with minibatches and any optax optimizer.

    This is a stochastic method of multipliers for

    .. math::

        \min_{\theta \in \mathcal{D}} \; \mathbb{E}[f(\theta, B)]
        \quad \text{subject to} \quad l \le \mathbb{E}[c(\theta, B)] \le u,

    where the expectations are over the batches :math:`B`. Each step gives the optimizer the
    gradient of :math:`f - y^\top c` at fixed :math:`y`, and updates the multipliers
    :math:`\lambda`:

    .. math::

        \begin{aligned}
        y &= \Lambda(\rho), \qquad \lambda \leftarrow \Lambda(\alpha \rho), \\
        \Lambda(\rho) &= \max(\lambda + \rho (l - \hat c), 0)
            + \min(\lambda + \rho (u - \hat c), 0).
        \end{aligned}

    Here :math:`\hat c` is a running estimate of :math:`\mathbb{E}[c]`. The penalty :math:`\rho` and
    the small rate :math:`\alpha` are set for each entry of :math:`c` from measured gradients, noise
    and update sizes, so there is nothing to tune and the constraints may be in any units. Where
    several entries push in the same direction, both changes are scaled down.

    There is no convergence test and no status. Let the learning rate decay, and check the
    constraints on all the data at the end.

    Args:
        loss: A scalar function, called as `loss(params, *batch)`.
        optimizer: An `optax.GradientTransformation`.
        constraints: An :class:`~jaxcon.Equality` or an :class:`~jaxcon.Inequality`, a list or tuple
            of them, or a dict that names them. Each function is called as `loss` is. Each entry of
            its value has one multiplier, so it must mean the same in every batch.
        domain: As for :func:`~jaxcon.minimize`, but with no :class:`~jaxcon.Integer` and no set
            on a complex parameter. It holds exactly after every step.

    Raises:
        TypeError: If `loss` is not callable, `optimizer` is not an optax optimizer, or a
            constraint is of another kind.

    Examples:
        The minimum of :math:`(w - 2)^2` subject to :math:`w \le 1` is at 1, with multiplier
        :math:`-2`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> from jaxcon.interop.optax import ConstrainedOptimizer
        >>> trainer = ConstrainedOptimizer(
        ...     lambda w, batch: jnp.mean((w - batch) ** 2),
        ...     optax.sgd(0.05),
        ...     constraints={"cap": jc.Inequality(lambda w, batch: w, upper=1)},
        ... )
        >>> w, batch = jnp.array(0.0), jnp.array([1.0, 3.0])
        >>> state, step = trainer.init(w, batch), jax.jit(trainer.step)
        >>> for _ in range(1000):
        ...     w, state = step(w, state, batch)
        >>> print(f"w = {w:.2f}, multiplier = {state.multipliers['cap']:.2f}")
        w = 1.00, multiplier = -2.00
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        optimizer: optax.GradientTransformation,
        *,
        constraints: Any = (),
        domain: PyTree = None,
    ) -> None:
        if not callable(loss):
            raise TypeError(f"loss must be a function f(params, *batch), but it is {loss!r}.")
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimizer such as optax.adam(1e-3), not {optimizer!r}."
            )
        self._loss, self._optimizer = loss, optax.with_extra_args_support(optimizer)
        self._domain = jax.tree.map(
            lambda leaf: leaf._prepared() if isinstance(leaf, Set) else leaf,
            domain,
            is_leaf=lambda node: isinstance(node, Set),
        )
        self._constraints, self._names = listed(constraints, None)
        for number, item in enumerate(self._constraints):
            if not isinstance(item, Equality | Inequality):
                raise TypeError(
                    f"{constraint_name(self._names, number)} is {item!r}, but training takes only "
                    "jc.Equality and jc.Inequality. Put sets in `domain`."
                )

    def _loss_at(self, params: PyTree, batch: tuple[Any, ...]) -> Scalar:
        loss = call_named(self._loss, "loss", params, batch)
        if getattr(loss, "size", 1 if isinstance(loss, float | int) else None) != 1:
            raise ValueError(f"loss must return a scalar, not {jax.tree.map(jnp.shape, loss)}.")
        return as_floating(loss).reshape(())

    def _rows_at(self, params: PyTree, batch: tuple[Any, ...], dtype: Any) -> _Rows:
        values, blocks = [], []
        for number, item in enumerate(self._constraints):
            name = constraint_name(self._names, number)
            values.append(jax.tree.map(jnp.asarray, call_named(item.fn, name, params, batch)))
            blocks += _blocks(item, name, values[-1])
        with library_settings():
            return _Rows(values, side_of(blocks, "lower", dtype), side_of(blocks, "upper", dtype))

    def _state(
        self, loss: Scalar, rows: _Rows, optimizer_state: Any, memory: _Memory
    ) -> ConstrainedState:
        dtype, excess = rows.lower.dtype, rows.flat - jnp.clip(rows.flat, rows.lower, rows.upper)
        return ConstrainedState(
            loss.astype(dtype),
            by_name(self._names, rows.shaped(memory.controller.multipliers)),
            by_name(self._names, [largest_in(own, dtype) for own in rows.shaped(excess)]),
            optimizer_state,
            memory,
        )

    def init(self, params: PyTree, *batch: Any) -> ConstrainedState:
        """Create the initial state, with multipliers of zero.

        Args:
            params: Any pytree, such as an Equinox or Flax model. Its floating-point and complex
                arrays are trained. So are its Python floats, unless they are attributes of a model
                that has arrays.
            batch: One batch, on which the loss and the constraints are evaluated.

        Returns:
            A :class:`~jaxcon.interop.optax.ConstrainedState`.
        """
        coordinates = Coordinates(params, self._domain)
        kept = coordinates.first()
        free = coordinates.free(kept)
        inside = coordinates.params(free)
        loss = self._loss_at(inside, batch)
        rows = self._rows_at(inside, batch, jnp.promote_types(loss.dtype, jnp.float32))
        controller = Controller.of(jnp.nan_to_num(rows.flat), len(jax.tree.leaves(free)))
        state = self._state(loss, rows, self._optimizer.init(free), _Memory(controller, kept, free))
        return jax.tree.map(jnp.copy, state)  # No leaf shares a buffer, so all can be donated.

    def step(
        self, params: PyTree, state: ConstrainedState, *batch: Any
    ) -> tuple[PyTree, ConstrainedState]:
        """Take one training step on a batch.

        Wrap it in `jax.jit` or `equinox.filter_jit`. For a leaf whose set is not a box, the state
        holds the coordinates that are trained, so call `init` again if you change such a leaf.

        Args:
            params: The current parameters.
            state: The state from `init` or from the previous step.
            batch: The arguments that follow `params` in the loss and the constraints.

        Returns:
            The pair `(params, state)` after the step.

        Raises:
            ValueError: If the number of parameter leaves or of constraint values has changed since
                `init`.
        """
        (last, kept, earlier), coordinates = state.memory, Coordinates(params, self._domain)
        free = coordinates.free(kept)

        def loss_at(free: PyTree) -> Scalar:
            return self._loss_at(coordinates.params(free), batch)

        def rows_at(free: PyTree) -> tuple[Vector, _Rows]:
            rows = self._rows_at(coordinates.params(free), batch, state.loss.dtype)
            return rows.flat, rows

        loss, of_loss = jax.value_and_grad(loss_at)(free)
        values, pull, rows = jax.vjp(rows_at, free, has_aux=True)
        if values.shape != last.values.shape:
            raise ValueError(
                f"The constraints gave {last.values.size} values in init, and now give "
                f"{values.size}. Each has a multiplier of its own, so their shapes must not change."
            )
        before = rows_at(earlier)[0]
        with library_settings():
            controller = last.observed(before, values)
            controller, force = controller.force(
                of_loss, lambda y: pull(y)[0], rows.lower, rows.upper
            )
        # For a complex parameter, JAX's gradient is the conjugate of the steepest ascent direction.
        gradient = jax.tree.map(lambda a, b: jnp.conj(a - b), of_loss, force.pulled)

        def merit(free: PyTree) -> Scalar:
            """The merit function for a line search. At the current point it equals the loss."""
            return loss_at(free) + force.energy(rows_at(free)[0] - values)

        optimizer_state = _with_secants(state.optimizer_state, lambda: jax.grad(merit)(earlier))
        updates, optimizer_state = self._optimizer.update(
            gradient, optimizer_state, free, value=loss, grad=gradient, value_fn=merit
        )
        ahead = coordinates.clipped(optax.apply_updates(free, updates))
        with library_settings():
            controller = controller.after(force, rows.lower, rows.upper, gradient, updates)
            memory = _Memory(controller.unless_spoilt(last), coordinates.keep(kept, ahead), free)
        return coordinates.params(ahead), self._state(loss, rows, optimizer_state, memory)
