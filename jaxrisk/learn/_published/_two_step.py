"""VaR and then ES, as published (Barrera et al., 2022, sections 2.2, 4.2 and 4.3).

The VaR in each state minimises the mean pinball loss, so a network f is trained on that. Given the
VaR, ES - VaR is the conditional mean of (loss - VaR)+ / (1 - alpha), which g learns by least
squares. By default g is only a new last layer on f, so the cost is that of one training.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, as_positive, check_choice, compiled
from jaxrisk._engine import Engine, Launch, Rows, launched
from jaxrisk.learn._data._checks import as_level
from jaxrisk.learn._data._passes import over_rows
from jaxrisk.learn._data._scaling import Scaling
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._networks import features
from jaxrisk.learn._published._recipe import Recipe, Regressor, RowScore, Settings
from jaxrisk.learn._published._transforms import (
    Transform,
    Transforms,
    as_pair,
    check_scale,
    traced_on_state,
    transformed,
)
from jaxrisk.learn._scores import var_score


class TwoStepFit(Fit):
    """A fit of two networks: f for the VaR, in the units of `_output`, and g for the ES.

    With an `_es_output`, g is the whole ES in those units. Without, it is tau (ES - VaR) in units
    of `_gap_spread`.
    """

    _transforms: Transforms
    _gap_spread: Array
    _es_output: Scaling | None = None

    def _traced(self) -> Self:
        return dataclasses.replace(
            super()._traced(), _transforms=self._transforms.traced(self._inputs)
        )

    def _figures(self, x: Any, z: Array, tails: Array) -> tuple[Array, Array]:
        f, g = (over_rows(member, z)[:, 0] for member in self._members)
        return _in_units(self, x[:, 0] if self._inputs.flat else x, f, g, tails)


@compiled
def _in_units(fit: TwoStepFit, x: Array, f: Array, g: Array, tails: Array) -> tuple[Array, Array]:
    x, transforms = x.astype(f.dtype), fit._transforms
    var = transforms.var(x, fit._output.original(f))
    if fit._es_output is None:
        es = var + jnp.clip(fit._gap_spread * g, 0, transforms.es_bound) / transforms.tau(x)
    else:
        es = jnp.maximum(fit._es_output.original(g), var)
    # A level that is not the fit's has a NaN tail.
    return var[:, None] + 0 * tails[None], es[:, None] + 0 * tails[None]


class _Pinball(RowScore):
    level: float

    def score(self, model: Regressor, *row: Array) -> Array:
        return (1 - self.level) * var_score(row[1], model(row[0])[0], self.level)


class _Squares(RowScore):
    def score(self, model: Regressor, *row: Array) -> Array:
        return (model(row[0])[0] - row[1]) ** 2


def two_step_var_es(
    x: Any,
    y: Any,
    alpha: float,
    *,
    key: PRNGKeyArray,
    es_method: str = "regression",
    var_transform: tuple[Transform, Transform] | None = None,
    es_scale: Callable[[Array], Array] | None = None,
    var_bound: float = math.inf,
    es_bound: float = math.inf,
    start: Fit | None = None,
    epochs: int = 2000,
    batch_size: int = 2**15,
    network: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """The paper's Algorithm 1: VaR by the pinball loss, then ES - VaR by least squares.

    The defaults are the paper's, with Adam at 0.01, and hold no rows out. They can overfit.
    `mesh`, `progress` and `checkpoint` are as in `fit_var_es`.

    Args:
        es_method: "regression" on the frozen last hidden layer of the VaR's network, or a
            "network" that starts from the VaR's hidden layers. Both learn ES - VaR. With "whole"
            that network learns the ES itself, as in equation (4.4) and Algorithm 5.
        var_transform: h1(x, y), which must rise with y, and its inverse in y. Both take one row.
            The network f learns the VaR of h1.
        es_scale: tau(x) > 0, of h2 = tau(x) y + nu(x). The network g learns tau (ES - VaR), in
            which nu cancels.
        var_bound: B1. f is cut to [-B1, B1]. With 0 the VaR is the inverse of `var_transform` at 0,
            which is how to give a VaR that is known.
        es_bound: B3. g and its targets are cut to [0, B3].
        start: An earlier fit by this method, whose weights f starts from. States and losses are
            standardised afresh.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.two_step_var_es(x, y, 0.95, key=jax.random.key(1), epochs=5, batch_size=256)
    >>> fit.es(x[:3]).shape
    (3,)
    """
    level = as_level(alpha)
    check_choice("es_method", es_method, ("regression", "network", "whole"))
    if es_method == "whole" and (es_scale is not None or es_bound != math.inf):
        raise ValueError(
            "`es_scale` and `es_bound` act on ES - VaR, which `es_method='whole'` does not learn. "
            "Leave them out, or use `es_method='network'`."
        )
    forward, inverse = as_pair(var_transform)
    launch = Launch("two_step_var_es", mesh, progress, checkpoint)
    recipe = Recipe(
        x, y, (level, level), key, Settings(epochs, batch_size, network, optimizer, start), launch
    )
    bounds = (
        float(as_positive("var_bound", var_bound, or_zero=True)),
        float(as_positive("es_bound", es_bound)),
    )
    transforms = Transforms(inverse, es_scale, *bounds)
    forward = traced_on_state("var_transform", forward, recipe.data.inputs, ())
    fit = recipe.run(fit_two_steps, es_method, forward, transforms.traced(recipe.data.inputs))
    return dataclasses.replace(fit, _transforms=transforms)


def fit_two_steps(
    recipe: Recipe, es_method: str, forward: Transform | None, transforms: Transforms
) -> Fit:
    """Algorithm 1 on the rows of `recipe`. `forward` is h1, if there is one."""
    data, layout, level = recipe.data, recipe.layout, recipe.levels[0]
    states = layout.placed(data.x[:, 0] if data.inputs.flat else data.x, data.dtype)
    losses, columns = layout.placed(data.y, data.dtype), data.inputs.columns
    check_scale(layout, transforms, states)
    moved = data.y if forward is None else transformed(layout, forward, transforms, states, losses)
    output, targets, var = recipe.targets(moved, level)
    trains_f = es_method == "regression" or transforms.var_bound > 0
    share = 0.5 if trains_f and es_method != "regression" else 1.0
    f = recipe.first_regressor(columns, [var], lambda f: f if type(f) is Regressor else None)
    if trains_f:
        f = recipe.train(f, _Pinball(level), targets, share=share)

    rows = states, recipe.z, losses
    found: PyTree = layout.sharding.run(_es_targets, rows, f, output, transforms, 1 - level)
    gaps, wholes = jax.block_until_ready(found)
    spread = float(layout.mean(_itself, (gaps,)))
    gaps, es_output = gaps / (spread or 1), None
    if es_method == "regression":
        layer = recipe.last_layer(_gap_row, gaps, f.network)
        head = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[..., None]), layer)
        g = Regressor(f.network, head)
    elif es_method == "network":
        g = recipe.train(recipe.regressor(f.network, columns, [1]), _Squares(), gaps, share=share)
    else:
        es_output = layout.scaling(wholes, data.dtype)
        wholes = layout.standard(wholes, es_output)
        g = recipe.regressor(f.network, columns, [float(layout.mean(_itself, (wholes,)))])
        g = recipe.train(g, _Squares(), wholes, share=share)
    return TwoStepFit(
        **recipe.shared_fields(),
        _output=output,
        _members=(f, g),
        _transforms=transforms,
        _gap_spread=jax.device_put(np.asarray(spread, data.dtype)),
        _es_output=es_output,
    )


@launched
def _es_targets(
    engine: Engine, rows: Rows, f: Regressor, output: Scaling, transforms: Transforms, tail: float
) -> Rows:
    """The targets of g: those whose mean is tau (ES - VaR), and those whose mean is the ES."""
    x, z, y = rows.tree
    var = transforms.var(x, output.original(over_rows(f, z)[:, 0]))
    excess = jnp.maximum(y - var, 0) / tail
    gaps = jnp.minimum(transforms.tau(x) * excess, transforms.es_bound)
    return Rows((gaps, var + excess), rows.count)


def _itself(gap: Array) -> Array:
    return gap


def _gap_row(z: Array, gap: Array, network: Any) -> tuple[Array, Array]:
    return features(network, z), gap
