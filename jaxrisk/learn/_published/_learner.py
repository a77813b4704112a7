"""A published method as the learner of a sequence of fits (Barrera et al., 2022, section 7)."""

import math
from typing import Any

import optax
from jaxtyping import PRNGKeyArray

from jaxrisk._engine import Launch
from jaxrisk.learn._fit import Fit
from jaxrisk.learn._published._multi_alpha import KNOTS, METHODS, PENALTY, fit_multi_alpha
from jaxrisk.learn._published._recipe import Recipe, Settings
from jaxrisk.learn._published._transforms import Transforms
from jaxrisk.learn._published._two_step import fit_two_steps
from jaxrisk.learn._training._ensemble import Options
from jaxrisk.learn._training._journal import Journal

PUBLISHED = ("single", *METHODS)
# The settings of the paper's section 7.1.
_EPOCHS, _BATCH_SIZE, _OPTIMIZER = 16, 2**17, optax.adam(0.001)


def check_published(name: str, levels: tuple[float, float], options: Options) -> None:
    if (name == "single") != (levels[0] == levels[1]):
        wanted = "one level" if name == "single" else "a range of levels, such as (0.85, 0.999)"
        raise ValueError(f"`learner={name!r}` needs `alpha` to be {wanted}.")
    if options.ensemble != 1:
        raise ValueError(f"`learner={name!r}` trains one network. Leave `ensemble` out.")


class PublishedLearner:
    """One fit by the method `name`. What `options` leave open is as in the paper's section 7.1."""

    def __init__(
        self,
        name: str,
        x: Any,
        y: Any,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        options: Options,
        launch: Launch,
    ) -> None:
        settings = Settings(
            _EPOCHS if options.epochs is None else options.epochs,
            _BATCH_SIZE if options.batch_size is None else options.batch_size,
            options.network,
            _OPTIMIZER if options.optimizer is None else options.optimizer,
            options.start,
        )
        self._name, self._recipe = name, Recipe(x, y, levels, key, settings, launch)
        self.data = self._recipe.data

    def fit(self, journal: Journal, share: float) -> Fit:
        if self._name == "single":
            unchanged = Transforms(None, None, math.inf, math.inf)
            return self._recipe.within(journal, share, fit_two_steps, "regression", None, unchanged)
        return self._recipe.within(journal, share, fit_multi_alpha, self._name, PENALTY, KNOTS)
