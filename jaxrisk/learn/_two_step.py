"""VaR and then ES, as published (Barrera et al., 2022, sections 2.2, 4.2 and 4.3)."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_positive, check_choice
from jaxrisk._compile import compiled, trace
from jaxrisk.learn._data import as_level
from jaxrisk.learn._fit import Fit, over_rows
from jaxrisk.learn._published import Recipe, Regressor, RowScore, last_layer_for
from jaxrisk.learn._scaling import Scaling
from jaxrisk.learn._scores import var_score

Transform = Callable[[Array, Array], Array]


class Transforms(eqx.Module):
    """Algorithm 1's inverse of h1, its tau, and its bounds B1 and B3."""

    inverse: Transform | None
    es_scale: Callable[[Array], Array] | None
    var_bound: float
    es_bound: float

    def var(self, x: Array, f: Array) -> Array:
        f = jnp.clip(f, -self.var_bound, self.var_bound)
        return f if self.inverse is None else _by_row("var_transform", self.inverse, x, f)

    def tau(self, x: Array) -> Array:
        if self.es_scale is None:
            return jnp.ones(len(x), x.dtype)
        return _by_row("es_scale", self.es_scale, x)


class TwoStepFit(Fit):
    """Its members give f and g. `_output` scales f, and `_gap_spread` scales g."""

    _transforms: Transforms
    _gap_spread: Array

    def _figures(self, x: Any, z: Any, tails: Array) -> tuple[Array, Array]:
        f, g = (over_rows(member, z)[:, 0] for member in self._members)
        return _in_units(self, x[:, 0] if self._inputs.flat else x, f, g, tails)


@compiled
def _in_units(fit: TwoStepFit, x: Array, f: Array, g: Array, tails: Array) -> tuple[Array, Array]:
    x, transforms = x.astype(f.dtype), fit._transforms
    var = transforms.var(x, fit._output.original(f))
    es = var + jnp.clip(fit._gap_spread * g, 0, transforms.es_bound) / transforms.tau(x)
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
    epochs: int = 2000,
    batch_size: int = 2**15,
    network: Any = None,
    optimizer: Any = None,
    mesh: Any = None,
    progress: bool = False,
) -> Fit:
    """The paper's Algorithm 1: VaR by the pinball loss, then ES - VaR by least squares.

    The defaults are the paper's, with Adam at 0.01, and hold no rows out. They can overfit.

    Args:
        es_method: "regression" on the frozen last hidden layer of the VaR's network, or a whole
            "network" that starts from the VaR's hidden layers.
        var_transform: h1(x, y), which must rise with y, and its inverse in y. Both take one row.
            The network f learns the VaR of h1.
        es_scale: tau(x) > 0, of h2 = tau(x) y + nu(x). The network g learns tau (ES - VaR), in
            which nu cancels.
        var_bound: B1. f is cut to [-B1, B1].
        es_bound: B3. g and its targets are cut to [0, B3].
    """
    level = as_level(alpha)
    check_choice("es_method", es_method, ("regression", "network"))
    forward, inverse = _as_pair(var_transform)
    if es_scale is not None and not callable(es_scale):
        raise TypeError(f"`es_scale` must be a function of one state, got {es_scale!r}.")
    recipe = Recipe(x, y, (level, level), key, epochs, batch_size, optimizer, mesh, progress)
    bounds = float(as_positive("var_bound", var_bound)), float(as_positive("es_bound", es_bound))
    transforms = Transforms(inverse, es_scale, *bounds)
    data = recipe.data
    states = jax.device_put((data.x[:, 0] if data.inputs.flat else data.x).astype(data.dtype))
    tau = np.asarray(transforms.tau(states), float)
    if not np.all((tau > 0) & (tau < np.inf)):
        raise ValueError(f"`es_scale` must be positive and finite, but it gave {tau.min()}.")

    moved = data.y if forward is None else _moved(forward, inverse, states, data.y)
    output = Scaling.of(moved, data.dtype)
    targets = output.standard(moved)
    f = recipe.regressor(network, data.inputs.columns, [np.quantile(targets, level)])
    f = recipe.train(f, _Pinball(level), targets)

    var = transforms.var(states, output.original(over_rows(f, recipe.z)[:, 0]))
    gaps = np.minimum(tau * np.maximum(data.y - np.asarray(var), 0) / (1 - level), bounds[1])
    spread = float(gaps.mean())
    gaps = gaps / (spread or 1)
    if es_method == "regression":
        g = Regressor(f.network, last_layer_for(f.network, recipe.z, gaps[:, None]))
    else:
        g = recipe.train(recipe.regressor(f.network, data.inputs.columns, [1]), _Squares(), gaps)
    return TwoStepFit(
        **recipe.shared_fields(),
        _output=output,
        _members=(f, g),
        _transforms=transforms,
        _gap_spread=jnp.asarray(spread, data.dtype),
    )


def _as_pair(var_transform: Any) -> tuple[Any, Any]:
    if var_transform is None:
        return None, None
    is_pair = isinstance(var_transform, tuple | list) and len(var_transform) == 2
    if not is_pair or not all(map(callable, var_transform)):
        raise TypeError(
            "`var_transform` must be a pair of functions of (state, loss): a transform and its "
            f"inverse. Got {var_transform!r}."
        )
    return var_transform[0], var_transform[1]


def _moved(forward: Transform, inverse: Transform, x: Array, y: np.ndarray) -> np.ndarray:
    """h1 of each row, checked."""
    moved = _by_row("var_transform", forward, x, jnp.asarray(y.astype(x.dtype)))
    if not np.isfinite(moved).all():
        raise ValueError("`var_transform` gave NaN or infinity. It must be finite on every row.")
    back = np.asarray(_by_row("var_transform", inverse, x, moved))
    # Half the rows will do, since a bounded transform rounds the far losses away.
    if np.mean(np.isclose(back, y, rtol=0.01, atol=0.01 * np.median(np.abs(y)) + 1e-6)) < 0.5:
        raise ValueError(
            "The second function of `var_transform` must undo the first, but does not."
        )
    return np.asarray(moved)


def _by_row(name: str, function: Callable[..., Any], *columns: Array) -> Array:
    def scalar(*row: Array) -> Array:
        value = jnp.asarray(function(*row))
        if value.shape != ():
            raise ValueError(f"`{name}` must return a scalar for one row, got shape {value.shape}.")
        return value.astype(columns[0].dtype)

    row = (jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in columns)
    return jax.vmap(trace(name, scalar, *row))(*columns)
