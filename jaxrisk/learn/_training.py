"""Gradient descent in rounds. The driver runs each round, and the host looks in between."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import compiled
from jaxrisk.learn._networks import split_weights
from jaxrisk.learn._rows import FreshRows, StoredRows
from jaxrisk.sa import Batch, RunningSum
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive

_AXIS = "rows"
# A round is short enough for Ctrl-C to act soon, and for its rows to be counted in an int32.
_MOST_ROWS_A_ROUND = 2**21


class Objective(Protocol):
    def scores(self, model: Any, *columns: Array) -> Array: ...

    def penalty(self, model: Any) -> Array | float: ...


class Schedule(NamedTuple):
    """`rounds` of `steps` batches. With `averaged`, a round gives a moving mean of the weights."""

    batch_size: int
    steps: int
    rounds: int
    averaged: bool

    @classmethod
    def of(cls, rows: int, batch_size: int, rounds: int, *, averaged: bool) -> "Schedule":
        """About `rounds` rounds, which take `rows` rows in all, rounded up to whole rounds."""
        total = -(-rows // batch_size)
        steps = max(1, min(total // rounds, _MOST_ROWS_A_ROUND // batch_size))
        return cls(batch_size, steps, -(-total // steps), averaged)


class Checkpoint(NamedTuple):
    """The model after `rows` rows, the last round's mean score, and whether all is finite."""

    model: Any
    rows: int
    score: float
    finite: bool


class DescentState(NamedTuple):
    weights: PyTree
    average: PyTree
    optimizer: optax.OptState
    score: RunningSum


class Descent(eqx.Module):
    """The kernel. `fixed` is the part of the model that is not trained."""

    objective: Objective
    optimizer: Any
    fixed: PyTree
    forgetting: float
    mesh: Mesh | None = eqx.field(static=True)

    def summary(self, state: DescentState, batch: Batch) -> tuple[Array, PyTree]:
        """The mean score, and its gradient with the penalty's. Every batch is full."""
        rows = batch.draws
        if self.mesh is not None:
            split = NamedSharding(self.mesh, PartitionSpec(_AXIS))
            rows = jax.lax.with_sharding_constraint(rows, split)

        def total(weights: PyTree) -> tuple[Array, Array]:
            model = eqx.combine(weights, self.fixed)
            score = jnp.mean(self.objective.scores(model, *rows))
            return score + self.objective.penalty(model), score

        gradient, score = jax.grad(total, has_aux=True)(state.weights)
        return score, gradient

    def update(self, state: DescentState, summary: tuple[Array, PyTree]) -> DescentState:
        score, gradient = summary
        # Optax raises floats to integer powers, which a user's strict promotion would refuse.
        with jax.numpy_dtype_promotion("standard"):
            updates, optimizer = self.optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        average = optax.incremental_update(weights, state.average, self.forgetting)
        return DescentState(weights, average, optimizer, state.score.add(score))

    def step(self, state: DescentState, batch: Batch) -> DescentState:
        return self.update(state, self.summary(state, batch))

    def record(self, state: DescentState) -> PyTree:
        return state.score.value


def descend(
    model: PyTree,
    objective: Objective,
    optimizer: Any,
    rows: StoredRows | FreshRows,
    schedule: Schedule,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Iterator[Checkpoint]:
    """Train `model`, and yield it after each round. Ends early at one that is not finite."""
    weights, fixed = split_weights(model)
    forgetting = 1 / schedule.steps if schedule.averaged else 1.0
    kernel = Descent(objective, optimizer, fixed, forgetting, mesh)
    size = schedule.steps * schedule.batch_size
    budget = Budget.of(size, schedule.batch_size)
    rows, carried = _copied_to(mesh, (rows, (weights, weights, _start(optimizer, weights))))
    for index in range(schedule.rounds):
        source = rows.after(index * size)
        carried, score, finite = _round(
            kernel, carried, source, key, np.array(index, np.int32), budget
        )
        # By way of the host, which frees the model from the mesh.
        average = carried[1] if mesh is None else jax.device_put(jax.device_get(carried[1]))
        yield Checkpoint(
            eqx.combine(average, fixed), (index + 1) * size, float(score), bool(finite)
        )
        if not finite:
            return


@compiled
def _start(optimizer: Any, weights: PyTree) -> optax.OptState:
    return optimizer.init(weights)


@compiled
def _round(
    kernel: Descent,
    carried: tuple[PyTree, PyTree, optax.OptState],
    rows: StoredRows | FreshRows,
    key: PRNGKeyArray,
    index: Array | np.ndarray,
    budget: Budget,
) -> tuple[tuple[PyTree, PyTree, optax.OptState], Array, Array]:
    dtype = rows.dtype
    state = DescentState(*carried, RunningSum.of(jnp.zeros((), dtype)))
    end = drive(kernel, state, rows, jax.random.fold_in(key, index), budget).state
    score = end.score.value / budget.steps.astype(dtype)
    numbers = [jnp.ravel(x).astype(dtype) for x in jax.tree.leaves((score, end.average))]
    return end[:3], score, jnp.all(jnp.isfinite(jnp.concatenate(numbers)))


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be from Optax, such as `optax.adam(1e-3)`, got {optimizer!r}."
        )


def as_row_mesh(mesh: Any) -> Mesh | None:
    """The devices of any mesh, along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, got {type(mesh).__name__}. "
            "Try `jax.make_mesh((jax.device_count(),), ('devices',))`."
        )
    return Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))


def divisible(batch_size: int, mesh: Mesh | None) -> int:
    return batch_size if mesh is None else -(-batch_size // mesh.size) * mesh.size


def _copied_to(mesh: Mesh | None, tree: PyTree) -> PyTree:
    if mesh is None:
        return tree
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda x: jax.device_put(x, everywhere) if isinstance(x, jax.Array) else x, tree
    )


@contextlib.contextmanager
def progress_bar(shown: bool, rounds: int) -> Iterator[Callable[[int, float], None]]:
    """Yields a function that takes the rounds just done and the latest score."""
    if not shown:
        yield lambda done, score: None
        return
    # Imported late, since in a notebook without widgets the import itself warns.
    from tqdm.auto import tqdm

    with tqdm(total=rounds, desc="training", unit="round") as bar:

        def advance(done: int, score: float) -> None:
            bar.set_postfix(score=f"{score:.5g}", refresh=False)
            bar.update(done)

        yield advance
