"""The three published methods for a range of levels (Barrera et al., 2022, section 5.3)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import CheckpointLike, as_count, as_positive, check_choice
from jaxrisk._engine import Launch
from jaxrisk.learn._data._checks import as_range
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._networks import Dense, features
from jaxrisk.learn._published._recipe import Recipe, Regressor, RowScore, Settings
from jaxrisk.learn._scores import excess

# A level enters a network with unit variance, as the columns do.
_HALF_WIDTH = 3**0.5
METHODS = ("penalty", "plain", "increments")
# The default weight of the penalty on crossing, and the default number of levels in a grid.
PENALTY, KNOTS = 1.0, 21


class Quantiles(eqx.Module):
    """VaR in a state, at a tail between the `widest` and the `narrowest`.

    With `increments`, the outputs are the lowest VaR and its rises over an even grid of levels, the
    paper's (5.3). Without, the level is the network's first input.
    """

    regressor: Regressor
    widest: float
    narrowest: float
    increments: bool = eqx.field(static=True)

    @property
    def network(self) -> Any:
        return self.regressor.network

    def along(self, tail: Array) -> Any:
        """From 0 at the lowest level to 1 at the highest."""
        return (self.widest - tail) / (self.widest - self.narrowest)

    def inputs(self, z: Array, tail: Array) -> Array:
        if self.increments:
            return z
        return jnp.concatenate([(_HALF_WIDTH * (2 * self.along(tail) - 1))[None], z])

    def __call__(self, z: Array, tail: Array) -> Array:
        outputs = self.regressor(self.inputs(z, tail))
        if not self.increments:
            return outputs[0]
        rises = len(outputs) - 1
        shares = jnp.clip(self.along(tail) * rises - jnp.arange(rises, dtype=z.dtype), 0, 1)
        return outputs[0] + jnp.sum(shares * outputs[1:])


class MultiLevel(eqx.Module):
    """ES - VaR has one last layer at each of the `tails`, and is interpolated in between."""

    quantiles: Quantiles
    tails: Array
    gaps: Dense

    @property
    def network(self) -> Any:
        return self.quantiles.network

    @property
    def level_inputs(self) -> int:
        """How many inputs its network has besides the state's."""
        return int(not self.quantiles.increments)

    def __call__(self, z: Array, tails: Array) -> tuple[Array, Array]:
        def gap_at(node: Array) -> Array:
            hidden = features(self.network, self.quantiles.inputs(z, self.tails[node]))
            return jnp.maximum(jnp.sum(hidden * self.gaps.weight[node]) + self.gaps.bias[node], 0)

        def at(tail: Array) -> tuple[Array, Array]:
            last = len(self.tails) - 1
            place = last * jnp.log(tail / self.tails[0]) / jnp.log(self.tails[-1] / self.tails[0])
            node = jnp.clip(jnp.floor(place), 0, last - 1)
            below, above = jax.vmap(gap_at)(node.astype(jnp.int32) + jnp.arange(2, dtype=jnp.int32))
            share = jnp.clip(place - node, 0, 1)
            return self.quantiles(z, tail), (1 - share) * below + share * above

        return jax.vmap(at)(tails)


class _RandomLevel(RowScore):
    """The paper's (5.1) and (5.2). Each row carries its own tail."""

    crossing_penalty: float | None

    def score(self, model: Quantiles, *row: Array) -> Array:
        z, y, tail = row
        if self.crossing_penalty is None:
            var, crossing = model(z, tail), 0
        else:
            var, fall = jax.jvp(lambda tail: model(z, tail), (tail,), (jnp.ones_like(tail),))
            crossing = self.crossing_penalty * jnp.maximum(fall, 0)
        return tail * (var + excess(y, var, tail)) + crossing


def multi_alpha_var_es(
    x: Any,
    y: Any,
    alpha: tuple[float, float],
    *,
    key: PRNGKeyArray,
    method: str = "penalty",
    penalty: float = PENALTY,
    knots: int = KNOTS,
    start: Fit | None = None,
    epochs: int = 2000,
    batch_size: int = 2**15,
    network: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """Learn the VaR over a range of levels, with one level drawn evenly for each row.

    Quantiles may cross. ES comes from regression on the frozen last hidden layer. The arguments
    not listed are those of `two_step_var_es`.

    Args:
        method: "penalty" is the paper's multi-alpha (I): the level is the network's first input,
            and a VaR that falls with it is penalised. "plain" is (II), with no penalty.
            "increments" is (III): the outputs are the VaR's rises between `knots` levels.
        penalty: The paper's lambda.
        knots: Also the number of levels, even in log(1 - alpha), at which ES is regressed.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.multi_alpha_var_es(x, y, (0.8, 0.95), key=jax.random.key(1), epochs=5)
    >>> fit.var(x[:3], [0.8, 0.9]).shape
    (3, 2)
    """
    low, high = as_range(alpha)
    check_choice("method", method, METHODS)
    knots = as_count("knots", knots, least=2, most=1000)
    launch = Launch("multi_alpha_var_es", mesh, progress, checkpoint)
    recipe = Recipe(
        x, y, (low, high), key, Settings(epochs, batch_size, network, optimizer, start), launch
    )
    return recipe.run(
        fit_multi_alpha, method, float(as_positive("penalty", penalty, or_zero=True)), knots
    )


def fit_multi_alpha(recipe: Recipe, method: str, penalty: float, knots: int) -> Fit:
    """Algorithm 6 or 7 on the rows of `recipe`, and then a last layer for the ES at each knot."""
    data, (low, high), increments = recipe.data, recipe.levels, method == "increments"
    levels = np.linspace(low, high, knots) if increments else [(low + high) / 2]
    output, losses, quantiles = recipe.targets(data.y, levels)
    inputs = data.inputs.columns + (not increments)
    regressor = recipe.first_regressor(inputs, np.diff(quantiles, prepend=0), _regressor_of)
    drawn = np.empty(data.rows)
    drawn[data.layout.order] = recipe.rng.uniform(1 - high, 1 - low, data.rows)
    model = recipe.train(
        Quantiles(regressor, 1 - low, 1 - high, increments),
        _RandomLevel(penalty if method == "penalty" else None),
        losses,
        data.layout.placed(drawn, data.dtype),
    )
    tails = np.geomspace(1 - low, 1 - high, knots).astype(data.dtype)
    layers = [recipe.last_layer(_gap_row, losses, model, jax.device_put(tail)) for tail in tails]
    gaps = jax.tree.map(lambda *parts: jax.device_put(np.stack(parts)), *layers)
    member = MultiLevel(model, jax.device_put(tails), gaps)
    return Fit(**recipe.shared_fields(), _output=output, _members=(member,))


def _gap_row(z: Array, y: Array, model: Quantiles, tail: Array) -> tuple[Array, Array]:
    hidden = features(model.network, model.inputs(z, tail))
    return hidden, excess(y, model(z, tail), tail)


def _regressor_of(member: Any) -> Regressor | None:
    return member.quantiles.regressor if isinstance(member, MultiLevel) else None
