"""Fits in turn, each from the one before, under one bar and one checkpoint."""

import contextlib
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxrisk._core import Status, check_choice
from jaxrisk._engine import Launch, no_mesh
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._published._learner import PUBLISHED, PublishedLearner, check_published
from jaxrisk.learn._training._ensemble import Ensemble, Options
from jaxrisk.learn._training._journal import Journal, open_journal


class FitSequence(contextlib.ExitStack):
    """A context for `length` calls of `fit`, on rows of one shape whose laws are alike."""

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

    def fit(self, x: Any, y: Any, key: PRNGKeyArray) -> Fit:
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

    def _attempt(self, x: Any, y: Any, key: PRNGKeyArray, options: Options, share: float) -> Fit:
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
