"""Algorithm 3 of Barrera et al. (2018): a regression of cash flows on the outer draw.

A row is an outer draw's regressors, and the mean of a few of its inner draws. A pilot's rows fix
the scales. The rest are drawn a block at a time and never stored: least squares keeps only the
normal equations, and a network takes one step on each block.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, is_key, stop_gradient, trace, trace_afresh
from jaxrisk._engine import (
    Batch,
    Budget,
    Engine,
    drive,
    largest_block,
    map_in_pieces,
    total,
)
from jaxrisk.nested._inner import Inner
from jaxrisk.nested._method import OuterDraws
from jaxrisk.noise import one_draw
from jaxrisk.sa import RobbinsMonro, traced_optimizer

# Several times the most regressors of the default basis, so that the pilot can whiten them.
PILOT_ROWS = 2048
# The rows that a block of the fit, or of its check, draws at most.
BLOCK = 2**12
# A network sees each row once, so small batches give it more steps.
_NETWORK_BATCH = 128
# A row costs the square of its regressors. These keep them to some hundreds, and let ten factors
# have all their products of degree 3.
_MOST_FACTORS, _MOST_MONOMIALS = 256, 330
# After whitening, a direction with less than this of a regressor's variance only repeats others.
_LEAST_EIGENVALUE = 1e-4
# In deviations of a factor. About 1% of a normal factor's draws lie beyond each outer knot.
_KNOTS = np.linspace(-2.25, 2.25, 7)
# Up to so many factors each gets all the knots, and up to so many every other one.
_FACTORS_FOR_ALL_KNOTS, _FACTORS_FOR_KNOTS = 8, 32


class Network(NamedTuple):
    """A user's network as its `weights` and the traced `apply(weights, factors)`."""

    weights: list[Array]
    apply: Traced
    optimizer: Any


class Fitting(eqx.Module):
    """How a fit is made. `n` is the number of outer draws, as a float.

    `regressors` are a user's basis if `is_basis`, and else factors for the default one or for the
    `network`.
    """

    n: Array
    n_inner: Array
    regressors: Traced
    network: Network | None
    truncation: Array | None
    is_basis: bool = eqx.field(static=True)


def traced_network(network: PyTree, optimizer: Any, factors: jax.ShapeDtypeStruct) -> Network:
    """A user's `network` and `optimizer`, traced for a vector of `factors`."""
    floats, rest = eqx.partition(network, eqx.is_inexact_array)
    weights, structure = jax.tree.flatten(floats)

    def apply(weights: list[Array], u: Array) -> Array:
        try:
            value = eqx.combine(structure.unflatten(weights), rest)(u)
            return jnp.reshape(value, ()).astype(u.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`network` must map a vector of the {len(u)} factors to one number ({error}). "
                f"Try `eqx.nn.MLP({len(u)}, 'scalar', 32, 2, jax.nn.silu, key=key)`."
            ) from error

    traced = trace_afresh("network", apply, weights, factors)
    if optimizer is not None:
        optimizer = traced_optimizer(optimizer, weights, has_value=True)
    return Network(weights, traced, optimizer)


def fit(inner: Inner, outer: OuterDraws, how: Fitting, key: PRNGKeyArray, engine: Engine) -> Traced:
    """The conditional mean of the cash flow, as a function of one outer draw, with no derivative.

    Shifted outer draws are not weighted, so the fit is best where they fall.
    """
    inner, outer, how = stop_gradient((inner, outer, how))
    pilot_key, key = jax.random.split(key)
    bound = None if how.truncation is None else how.truncation.astype(inner.dtype)

    def target(y: PyTree, key: PRNGKeyArray) -> Array:
        return inner.means(y, key, how.n_inner, how.n_inner, bound)[0]

    def rows(key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
        y, keys, _ = outer.block(key, block, size)
        return map_in_pieces(lambda x: (how.regressors(x[0]), target(*x)), (y, keys))

    x, targets = rows(pilot_key, jnp.int32(0), PILOT_ROWS)
    scaling, of_target = Scaling.of(x), Scaling.of(targets)

    def standard_rows(key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
        x, targets = rows(key, block, size)
        return jax.vmap(scaling)(x), of_target(targets)

    x, y = jax.vmap(scaling)(x), one_draw(outer.noise, key)
    if how.network is not None:
        standard = _train(
            how.network, standard_rows, key, Budget.about(how.n, _NETWORK_BATCH, engine)
        )
    else:
        basis = (lambda u: [u]) if how.is_basis else default_basis(x, of_target(targets))
        budget = Budget.about(how.n, min(BLOCK, largest_block(y)), engine)
        standard = _least_squares(basis, x, standard_rows, key, budget)

    def predict(y: PyTree) -> Array:
        mean = of_target.centre + of_target.spread * standard(scaling(how.regressors(y)))
        return mean if bound is None else jnp.clip(mean, -bound, bound)

    return trace("basis", predict, y)


def _least_squares(
    basis: Callable[[Array], list[Array]],
    pilot: Array,
    rows: Callable[..., tuple[Array, Array]],
    key: PRNGKeyArray,
    budget: Budget,
) -> Callable[[Array], Array]:
    """Normal equations square the condition number, so the pilot first whitens the basis."""
    features = jnp.hstack(jax.vmap(basis)(pilot))
    scaling, dtype = Scaling.of(features), features.dtype
    floor = 1000 * jnp.finfo(dtype).eps
    triangle = jnp.linalg.qr(jax.vmap(scaling)(features) / len(features) ** 0.5, mode="r")
    _, sizes, directions = jnp.linalg.svd(triangle)
    sizes = jnp.pad(sizes, (0, len(directions) - len(sizes)))
    whiten = directions.T / jnp.maximum(sizes, floor * jnp.maximum(sizes[0], 1))[None]

    # A table has a column of ones, the whitened basis, and the targets.
    padded, column = jnp.pad(whiten, ((0, 0), (1, 1))), np.arange(len(whiten) + 2)[None]

    def times(u: Array, matrix: Array) -> Array:
        """The scaled basis @ `matrix`, group by group: joining them first would take longer."""
        product, start = jnp.zeros(matrix.shape[1:], dtype), 0
        for group in basis(u):
            own = slice(start, start := start + len(group))
            scaled = Scaling(scaling.centre[own], scaling.spread[own])(group)
            product += jnp.dot(scaled, matrix[own], precision="highest")
        return product

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> Array:
        u, targets = rows(key, block, budget.batch_size)
        table = jax.vmap(lambda u: times(u, padded))(u)
        table = jnp.where(column == 0, 1, jnp.where(column > len(whiten), targets[:, None], table))
        table = jnp.where((jnp.arange(len(table), dtype=jnp.int32) < count)[:, None], table, 0)
        return jnp.dot(table.T, table, precision="highest")

    products = total(terms, key, budget) / budget.draws.astype(dtype)
    gram, moments = products[:-1, :-1], products[:-1, -1]
    # A feature that the pilot never met is now large; one that repeats others is now about zero.
    scale = 1 / jnp.sqrt(jnp.maximum(jnp.diag(gram), 1))
    values, vectors = jnp.linalg.eigh(gram * jnp.outer(scale, scale))
    along = jnp.dot(scale * moments, vectors, precision="highest")
    along = jnp.where(values > _LEAST_EIGENVALUE, along / values, 0 * along)
    weights = scale * jnp.dot(vectors, along, precision="highest")
    slopes = jnp.dot(whiten, weights[1:], precision="highest")
    return lambda u: weights[0] + times(u, slopes)


@dataclasses.dataclass(frozen=True)
class _Training:
    """For `drive`, both the source of the rows and the kernel that takes a step on them."""

    chain: RobbinsMonro
    loss: Callable[..., Array]
    _draw_block: Callable[..., tuple[Array, Array]]

    def step(self, state: PyTree, batch: Batch) -> Any:
        value, gradient = jax.value_and_grad(self.loss)(state.params, batch)
        return self.chain.move(state, gradient, value)

    def record(self, state: PyTree) -> PyTree:
        return state


def _train(
    network: Network, rows: Callable[..., tuple[Array, Array]], key: PRNGKeyArray, budget: Budget
) -> Callable[[Array], Array]:
    """One pass of the optimiser over fresh rows, so that the network cannot overfit."""
    weights, apply, optimizer = network

    def loss(weights: PyTree, batch: Batch) -> Array:
        u, targets = batch.draws
        return batch.mean((jax.vmap(lambda u: apply(weights, u))(u) - targets) ** 2)

    def descend(step: Any) -> Array:
        """A rate that falls from 0.02 to 0 along a cosine."""
        return -0.01 * (1 + jnp.cos(jnp.pi * step.astype(float) / budget.steps.astype(float)))

    default = optax.chain(optax.scale_by_adam(), optax.scale_by_schedule(descend))
    kernel = _Training(RobbinsMonro(None, optimizer=optimizer or default), loss, rows)
    with jax.numpy_dtype_promotion("standard"):
        trained = drive(
            kernel, kernel.chain.init(weights), kernel, key, budget, ahead=8
        ).state.params
    return lambda u: apply(trained, u)


def as_vector(name: str, tree: PyTree, dtype: jnp.dtype) -> Array:
    """The leaves of what the user's function `name` returned, end to end."""
    leaves = jax.tree.leaves(tree)
    if not leaves or not all(eqx.is_array_like(x) and not is_key(x) for x in leaves):
        raise TypeError(
            f"`{name}` must give numbers to regress on, got {jax.tree.map(type, tree)}. If an "
            "outer draw is a key, pass `factors=` a function from it to the state."
        )
    return jnp.concatenate([jnp.ravel(jnp.asarray(x)).astype(dtype) for x in leaves])


class Scaling(eqx.Module):
    """Centres columns and gives them unit spread. A constant column is only centred."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        centre = rows[0] + jnp.mean(rows - rows[:1], axis=0)
        gaps = rows - centre[None]
        largest = jnp.max(jnp.abs(gaps), axis=0)
        largest = jnp.where(largest > 0, largest, 1)
        spread = largest * jnp.sqrt(jnp.mean((gaps / largest[None]) ** 2, axis=0))
        return cls(centre, jnp.where(spread > 0, spread, 1))

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) / self.spread


def default_basis(factors: Array, targets: Array) -> Callable[[Array], list[Array]]:
    """A basis for standardised factors, from a pilot's rows of them. It gives groups of regressors.

    It has their monomials up to the highest degree, at most 3, that keeps them few, and a cubic
    spline in each. One more follows the direction of the linear fit, as a basket's kink does.
    """
    count = factors.shape[1]
    if count > _MOST_FACTORS:
        raise ValueError(
            f"The default basis takes up to {_MOST_FACTORS} factors, and an outer draw has "
            f"{count}. Pass `factors=` a function that keeps those that matter, or a `network`."
        )
    degree = max(d for d in (1, 2, 3) if math.comb(count + d, d) <= _MOST_MONOMIALS)
    fewer = _KNOTS[1::2] if count <= _FACTORS_FOR_KNOTS else _KNOTS[:0]
    knots = _KNOTS if count <= _FACTORS_FOR_ALL_KNOTS else fewer
    direction = jnp.linalg.lstsq(factors, targets, rcond=1e-4)[0]
    direction /= Scaling.of(jnp.dot(factors, direction, precision="highest")).spread

    def basis(u: Array) -> list[Array]:
        terms = [_spline(u, knots, (1, 2, 3))]
        for size in range(2, degree + 1):
            mixed = itertools.combinations_with_replacement(range(count), size)
            if columns := [c for c in mixed if len(set(c)) > 1]:
                picked = (u[np.array(picks)] for picks in zip(*columns, strict=True))
                terms.append(functools.reduce(jnp.multiply, picked))
        if count > 1:
            index = jnp.dot(u, direction, precision="highest")[None]
            terms.append(_spline(index, _KNOTS, (2, 3)))
        return terms

    return basis


def _spline(u: Array, knots: np.ndarray, powers: tuple[int, ...]) -> Array:
    """Those powers of each entry, and its cubes beyond each knot on the outer side."""
    rows = [(0, 1, -np.inf, power) for power in powers]
    rows += [(knot, -1 if knot < 0 else 1, 0, 3) for knot in knots]
    knot, side, floor, power = np.array(rows, u.dtype).T[..., None]
    x = jnp.maximum(side * (u[None] - knot), floor)
    return (x * jnp.where(power > 1, x, 1) * jnp.where(power > 2, x, 1)).ravel()
