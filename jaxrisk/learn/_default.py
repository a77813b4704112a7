"""The learners that need no tuning."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxrisk._core import CheckpointLike, as_key
from jaxrisk._engine import Launch
from jaxrisk.learn._data._checks import as_level, as_range
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._sequence import FitSequence
from jaxrisk.learn._training._ensemble import Options


def fit_var_es(
    x: Any,
    y: Any = None,
    alpha: float | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Any = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Any = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """Learn the VaR and the ES of the loss `y` given the state `x`, at the level `alpha`.

    Units, sizes and the length of training are chosen from the rows. ES is never below VaR. Call it
    outside `jit`, and read the fit's `ok`.

    Args:
        x: States, as an array or data frame of shape (rows, columns) or (rows,). Or a simulator of
            fresh rows: a function `key -> (state, loss)`, or a `Model` whose function returns that
            pair. Then leave `y` out.
        n: How many rows to train on from a simulator. The default is 2^24.
        start: An earlier fit from this function or `fit_var_es_curve`, to go on from.
        network: An Equinox or Flax NNX module from one standardised row to a vector of features.
            The last layer is added to it.
        optimizer: An Optax optimiser, in place of Adam with a cosine decay.
        epochs: Passes over stored rows, if the held-out ones do not stop training sooner.
        ensemble: How many networks to average. Each holds out other rows.
        mesh: A `jax.sharding.Mesh`, over whose devices the rows and each batch are split. Rows
            that are split already stay on their devices, and need no `mesh`.
        progress: Show a bar, with the held-out score and the time left.
        checkpoint: A path or a `jaxrisk.Checkpoint`, to save the training to as it goes. The same
            call goes on from there, on any number of devices.
    """
    level = as_level(alpha, " For several, use `fit_var_es_curve`.")
    options = Options(n, start, network, optimizer, epochs, batch_size, ensemble)
    launch = Launch("fit_var_es", mesh, progress, checkpoint)
    with FitSequence(launch, (level, level), options) as sequence:
        return sequence.fit(x, y, as_key(key))


def fit_var_es_curve(
    x: Any,
    y: Any = None,
    alpha: tuple[float, float] | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Any = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Any = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """`fit_var_es` for all the levels from `alpha[0]` to `alpha[1]`, at the cost of one.

    Quantiles never cross, in any state.
    """
    options = Options(n, start, network, optimizer, epochs, batch_size, ensemble)
    launch = Launch("fit_var_es_curve", mesh, progress, checkpoint)
    with FitSequence(launch, as_range(alpha), options) as sequence:
        return sequence.fit(x, y, as_key(key))
