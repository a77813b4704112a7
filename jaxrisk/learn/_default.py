"""The learners that need no tuning."""

import contextlib

import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxrisk._core import CheckpointLike, Status, TableLike, as_key, check_choice
from jaxrisk._engine import Launch, no_mesh
from jaxrisk.learn._data._checks import as_level, as_range
from jaxrisk.learn._data._rows import Simulator
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._networks import Network
from jaxrisk.learn._published._learner import PUBLISHED, PublishedLearner, check_published
from jaxrisk.learn._training._ensemble import Ensemble, Options
from jaxrisk.learn._training._journal import Journal, open_journal


def fit_var_es(
    x: TableLike | Simulator,
    y: TableLike | None = None,
    alpha: float | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Network = None,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Mesh | None = None,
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
        y: The loss of each row.
        alpha: The confidence level, such as 0.975.
        n: How many rows to train on from a simulator. The default is 2^24.
        start: An earlier fit from this function or `fit_var_es_curve`, to go on from.
        network: An Equinox or Flax NNX module from one standardised row to a vector of features.
            The last layer is added to it.
        optimizer: An Optax optimiser, in place of Adam with a cosine decay.
        epochs: Passes over stored rows, if the held-out ones do not stop training sooner.
        batch_size: The rows of one step. By default it grows like the root of their number.
        ensemble: How many networks to average. Each holds out other rows.
        mesh: A `jax.sharding.Mesh`, over whose devices the rows and each batch are split. Rows
            that are split already stay on their devices, and need no `mesh`.
        progress: Show a bar, with the held-out score and the time left.
        checkpoint: A path or a `jaxrisk.Checkpoint`, to save the training to as it goes. The same
            call goes on from there, on any number of devices.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.fit_var_es(x, y, 0.95, key=jax.random.key(1), ensemble=1)
    >>> var, es = fit.var_es(x[:3])
    >>> print(fit.ok, var.shape, (es > var).all())
    True (3,) True
    """
    level = as_level(alpha, " For several, use `fit_var_es_curve`.")
    options = Options(n, start, network, optimizer, epochs, batch_size, ensemble)
    launch = Launch("fit_var_es", mesh, progress, checkpoint)
    with FitSequence(launch, (level, level), options) as sequence:
        return sequence.fit(x, y, as_key(key))


def fit_var_es_curve(
    x: TableLike | Simulator,
    y: TableLike | None = None,
    alpha: tuple[float, float] | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Network = None,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Fit:
    """`fit_var_es` for all the levels from `alpha[0]` to `alpha[1]`, at the cost of one.

    Quantiles never cross, in any state.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.fit_var_es_curve(x, y, (0.8, 0.95), key=jax.random.key(1), ensemble=1)
    >>> fit.var(x[:3], [0.8, 0.9]).shape
    (3, 2)
    """
    options = Options(n, start, network, optimizer, epochs, batch_size, ensemble)
    launch = Launch("fit_var_es_curve", mesh, progress, checkpoint)
    with FitSequence(launch, as_range(alpha), options) as sequence:
        return sequence.fit(x, y, as_key(key))


class FitSequence(contextlib.ExitStack):
    """A context for `length` calls of `fit`, on rows of one shape whose laws are alike.

    Each fit starts from the last good one, and all share one progress bar and one checkpoint.
    """

    def __init__(
        self,
        launch: Launch,
        levels: tuple[float, float],
        options: Options,
        length: int = 1,
        learner: str = "default",
    ) -> None:
        super().__init__()
        check_choice("learner", learner, ("default", *PUBLISHED))
        if learner == "default":
            options.check()
        else:
            check_published(learner, levels, options)
        self._learner = learner
        self._launch, self._levels, self._options, self._length = launch, levels, options, length
        self._journal: Journal | None = None
        self._last_good: Fit | None = None

    def fit(self, x: TableLike | Simulator, y: TableLike | None, key: PRNGKeyArray) -> Fit:
        fit, share = None, 1 / self._length
        if self._last_good is not None:
            warm = self._options._replace(start=self._last_good, network=None)
            fit, share = self._attempt(x, y, key, warm, share), 0.0
        # The law may change so much from one fit to the next that a short training fails.
        if fit is None or self._failed(fit):
            fit = self._attempt(x, y, key, self._options, share)
        # A sure loss, as after maturity, leaves a network with no spread to learn from.
        if not self._failed(fit) and float(fit._output.spread) > 0:
            self._last_good = fit
        return fit

    def _attempt(
        self,
        x: TableLike | Simulator,
        y: TableLike | None,
        key: PRNGKeyArray,
        options: Options,
        share: float,
    ) -> Fit:
        with no_mesh():
            task = x, y, self._levels, key, options
            if self._learner == "default":
                learner = Ensemble(*task, self._launch.mesh)
            else:
                learner = PublishedLearner(self._learner, *task, self._launch)
            if self._journal is None:
                # Only now, since rows that are split bring their own mesh.
                sharding = learner.data.layout.sharding
                self._journal = self.enter_context(open_journal(self._launch, sharding))
            return learner.fit(self._journal, share)

    def _failed(self, fit: Fit) -> bool:
        """The published methods go on from a fit that is only miscalibrated, as the paper does."""
        is_off = self._learner == "default" and int(fit.status) == Status.MISCALIBRATED
        return is_off or int(fit.status) == Status.DIVERGED
