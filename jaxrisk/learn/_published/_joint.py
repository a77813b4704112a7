"""VaR and ES from one loss, as published (Barrera et al., 2022, equation 2.11)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import CheckpointLike
from jaxrisk._engine import Launch
from jaxrisk.learn._data._checks import as_level
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._published._recipe import Recipe, Regressor, RowScore, Settings
from jaxrisk.learn._published._transforms import traced_on_row
from jaxrisk.learn._scores import Elementwise, joint_score


class Joint(eqx.Module):
    """One network with two outputs: the VaR, and ES - VaR before a softplus."""

    regressor: Regressor

    @property
    def network(self) -> Any:
        return self.regressor.network

    def __call__(self, z: Array, tails: Array) -> tuple[Array, Array]:
        var, gap = self.regressor(z)
        # A level that is not the fit's has a NaN tail.
        return var + 0 * tails, jax.nn.softplus(gap) + 0 * tails


class _JointScore(RowScore):
    level: float
    transform: Elementwise | None
    convex: Elementwise | None

    def score(self, model: Joint, *row: Array) -> Array:
        z, y = row
        var, gap = model(z, jnp.zeros_like(y))
        options = {"transform": self.transform, "convex": self.convex}
        return (1 - self.level) * joint_score(y, var, var + gap, self.level, **options)


def joint_var_es(
    x: Any,
    y: Any,
    alpha: float,
    *,
    key: PRNGKeyArray,
    transform: Elementwise | None = None,
    convex: Elementwise | None = None,
    epochs: int = 2000,
    batch_size: int = 2**15,
    network: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """Learn VaR and ES together, by the mean of `joint_score`.

    `transform` and `convex` are those of the score, and act on standardised losses. The other
    arguments are those of `two_step_var_es`.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.joint_var_es(x, y, 0.95, key=jax.random.key(1), epochs=5, batch_size=256)
    >>> bool((fit.es(x) > fit.var(x)).all())
    True
    """
    level, launch = as_level(alpha), Launch("joint_var_es", mesh, progress, checkpoint)
    recipe = Recipe(
        x, y, (level, level), key, Settings(epochs, batch_size, network, optimizer), launch
    )
    transform = traced_on_row("transform", transform, recipe.data.dtype, ())
    convex = traced_on_row("convex", convex, recipe.data.dtype, ())
    return recipe.run(_fit, _JointScore(level, transform, convex))


def _fit(recipe: Recipe, score: _JointScore) -> Fit:
    output, losses, var = recipe.targets(recipe.data.y, score.level)
    # ES - VaR starts at softplus(-0.5), about half a standard deviation, as in a normal tail.
    model = Joint(recipe.regressor(recipe.network, recipe.z.shape[1], [var, -0.5]))
    model = recipe.train(model, score, losses)
    return Fit(**recipe.shared_fields(), _output=output, _members=(model,))
