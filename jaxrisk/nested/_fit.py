"""Algorithm 3 of Barrera et al. (2018): a regression of cash flows on the outer draw."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import on_cpu, trace
from jaxrisk.nested._basis import Scaling, as_vector, default_basis
from jaxrisk.nested._inner import Inner, Tickets
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import one_draw
from jaxrisk.sa import Batch, RobbinsMonro
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive
from jaxrisk.sa._totals import total
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._blocks import most_at_once

PILOT_ROWS = 2048
_NETWORK_BATCH = 128

Predict = Callable[[PyTree], Array]


class Regression(NamedTuple):
    """The checked arguments of a fit. `n` is the number of outer draws, as a float."""

    n: Array
    n_inner: Array
    factors: Callable[[PyTree], PyTree] | None
    basis: Callable[[PyTree], PyTree] | None
    network: Any
    optimizer: optax.GradientTransformation | None
    truncation: Array | None


class _Rows(NamedTuple):
    """A source of regressors, and of the means of their inner draws."""

    inner: Inner
    noise: PyTree
    regressors: Callable[[PyTree], Array]
    how: Regression

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
        y, (keys, _) = draw_block(self.noise, key, block, size)
        count, bound = self.how.n_inner, self.how.truncation

        def target(y: PyTree, key: PRNGKeyArray) -> Array:
            return self.inner.means(y, key, count, count, bound)[0]

        return jax.vmap(self.regressors)(y), jax.vmap(target)(y, keys)


def fit(inner: Inner, outer: PyTree, how: Regression, key: PRNGKeyArray, engine: Engine) -> Predict:
    """The conditional mean of the cash flow, as a function of one outer draw."""
    pilot_key, key = jax.random.split(key)
    dtype, name = inner.dtype, "factors" if how.basis is None else "basis"
    if how.truncation is not None:
        how = how._replace(truncation=how.truncation.astype(dtype))

    def regressors(y: PyTree) -> Array:
        state = y if how.factors is None else how.factors(y)
        return as_vector(name, state if how.basis is None else how.basis(state), dtype)

    rows = _Rows(inner, (outer, Tickets()), trace(name, regressors, one_draw(outer, key)), how)
    x, targets = rows._draw_block(pilot_key, jnp.int32(0), PILOT_ROWS)
    scaling, of_target = Scaling.of(x), Scaling.of(targets)

    def standard_rows(key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
        x, targets = rows._draw_block(key, block, size)
        return jax.vmap(scaling)(x), of_target(targets)

    x = jax.vmap(scaling)(x)
    if how.network is not None:
        standard = _train(how, standard_rows, key, engine)
    else:
        basis = default_basis(x, of_target(targets)) if how.basis is None else lambda u: u
        one = one_draw(rows.noise, key)
        size = min(
            2**12 if on_cpu() else 2**17,
            most_at_once(
                lambda d: (basis(rows.regressors(d[0])), inner.strand(d[0], d[1][0], jnp.int32(0))),
                one,
            ),
        )
        standard = _least_squares(basis, x, standard_rows, key, Budget.about(how.n, size, engine))

    def predict(y: PyTree) -> Array:
        mean = of_target.centre + of_target.spread * standard(scaling(rows.regressors(y)))
        return mean if how.truncation is None else jnp.clip(mean, -how.truncation, how.truncation)

    return predict


def _least_squares(
    basis: Callable[[Array], Array],
    pilot: Array,
    rows: Callable[..., tuple[Array, Array]],
    key: PRNGKeyArray,
    budget: Budget,
) -> Callable[[Array], Array]:
    """Normal equations square the condition number, so the pilot first whitens the basis."""
    features = jax.vmap(basis)(pilot)
    scaling, dtype = Scaling.of(features), features.dtype
    floor = 1000 * jnp.finfo(dtype).eps
    triangle = jnp.linalg.qr(jax.vmap(scaling)(features) / len(features) ** 0.5, mode="r")
    _, sizes, directions = jnp.linalg.svd(triangle)
    sizes = jnp.pad(sizes, (0, len(directions) - len(sizes)))
    whiten = directions.T / jnp.maximum(sizes, floor * jnp.maximum(sizes[0], 1))[None]

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> Array:
        u, targets = rows(key, block, budget.batch_size)
        white = jnp.dot(jax.vmap(lambda u: scaling(basis(u)))(u), whiten, precision="highest")
        table = jnp.column_stack([jnp.ones_like(targets), white, targets])
        table = jnp.where((jnp.arange(len(table), dtype=jnp.int32) < count)[:, None], table, 0)
        return jnp.dot(table.T, table, precision="highest")

    products = total(terms, key, budget) / budget.draws.astype(dtype)
    gram, moments = products[:-1, :-1], products[:-1, -1]
    # A feature that the pilot never met is now large; one that repeats others is now about zero.
    scale = 1 / jnp.sqrt(jnp.maximum(jnp.diag(gram), 1))
    values, vectors = jnp.linalg.eigh(gram * jnp.outer(scale, scale))
    along = jnp.dot(scale * moments, vectors, precision="highest")
    along = jnp.where(values > 1e-4, along / values, 0 * along)
    weights = scale * jnp.dot(vectors, along, precision="highest")
    slopes = jnp.dot(whiten, weights[1:], precision="highest")
    return lambda u: weights[0] + jnp.dot(scaling(basis(u)), slopes, precision="highest")


@dataclasses.dataclass(frozen=True)
class _Training:
    """Both kernel and source."""

    chain: RobbinsMonro
    loss: Callable[..., Array]
    _draw_block: Callable[..., tuple[Array, Array]]

    def step(self, state: Any, batch: Batch) -> Any:
        return self.chain.move(state, jax.grad(self.loss)(state.params, batch))

    def record(self, state: Any) -> PyTree:
        return state


def _train(
    how: Regression, rows: Callable[..., tuple[Array, Array]], key: PRNGKeyArray, engine: Engine
) -> Callable[[Array], Array]:
    """One pass of the optimiser over fresh rows, so that the network cannot overfit."""
    weights, rest = eqx.partition(how.network, eqx.is_inexact_array)
    budget = Budget.about(how.n, _NETWORK_BATCH, engine)

    def apply(weights: PyTree, u: Array) -> Array:
        try:
            return jnp.reshape(eqx.combine(weights, rest)(u), ()).astype(u.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`network` must map a vector of the {len(u)} factors to one number ({error}). "
                f"Try `eqx.nn.MLP({len(u)}, 'scalar', 32, 2, jax.nn.silu, key=key)`."
            ) from error

    def loss(weights: PyTree, batch: Batch) -> Array:
        u, targets = batch.draws
        return batch.mean((jax.vmap(lambda u: apply(weights, u))(u) - targets) ** 2)

    def rate(step: Array) -> Array:
        return 0.01 * (1 + jnp.cos(jnp.pi * step.astype(float) / budget.steps.astype(float)))

    def descend(step: Any) -> Array:
        return -rate(step)

    default = optax.chain(optax.scale_by_adam(), optax.scale_by_schedule(descend))
    kernel = _Training(RobbinsMonro(None, optimizer=how.optimizer or default), loss, rows)
    with jax.numpy_dtype_promotion("standard"):
        trained = drive(
            kernel, kernel.chain.init(weights), kernel, key, budget, ahead=8
        ).state.params
    return lambda u: apply(trained, u)
