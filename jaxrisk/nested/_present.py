"""The present liability: a plain mean, which moves VaR and ES alike."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import as_count, stop_gradient
from jaxrisk._engine import Budget, Engine
from jaxrisk._methods import Plain, Request, SourceMean, Tolerance, moved
from jaxrisk._model import Model, traced_model
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import LANES

# Of a tolerance: the shares that the main run and the liability may each take. Their squares add
# up to less than 1, since both errors are only estimates.
_RUN_SHARE, _PRESENT_SHARE = 0.75, 0.4
# For a tolerance its draws grow by at most this factor, and to at most this number.
_MOST_GROWTH, _MOST_DRAWS = 256, 2.0**36
# The draws of a block, and of the rough first estimate.
_BLOCK = 2**12


class Present(eqx.Module):
    """An estimate of the present liability, from a number of `draws`."""

    mean: Array
    stderr: Array
    draws: Array

    @classmethod
    def of(
        cls, present: Model | Array, key: PRNGKeyArray, n: Array, dtype: jnp.dtype, engine: Engine
    ) -> Self:
        """From a model's `present`. The mean is differentiable."""
        found, rows = cls.with_derivative(present, key, n, dtype, engine)
        return cls(rows(False)[0], found.stderr, found.draws)

    @classmethod
    def with_derivative(
        cls, present: Model | Array, key: PRNGKeyArray, n: Array, dtype: jnp.dtype, engine: Engine
    ) -> tuple[Self, Callable[[bool], Array]]:
        """The estimate, held constant; and its mean as `Run.less` takes it."""
        zero = jnp.zeros((), dtype)
        if not isinstance(present, Model):
            number = jnp.asarray(present).astype(dtype)
            return cls(stop_gradient(number), zero, zero), lambda jackknife: number[None]
        model, plain = traced_model(present, key), Plain()
        size = min(plain.largest_block(model, key), _BLOCK)
        # Whole lanes, so that Sobol points have an error bar.
        budget = Budget.about(jnp.ceil(n / LANES) * LANES, size, engine)
        mean = SourceMean.of(plain.source(model, None, key, size), key, budget)
        found = cls(*(x.astype(dtype) for x in (mean.value, mean.stderr, budget.draws)))
        return found, lambda jackknife: mean.differentiable(jackknife).astype(dtype)

    @property
    def spread(self) -> Array:
        """The deviation of one draw."""
        return self.stderr * jnp.sqrt(self.draws)

    def pooled_with(self, earlier: Self) -> Self:
        draws = self.draws + earlier.draws
        share = earlier.draws / jnp.maximum(draws, 1)
        return type(self)(
            self.mean + share * (earlier.mean - self.mean),
            jnp.hypot((1 - share) * self.stderr, share * earlier.stderr),
            draws,
        )


class Liability(NamedTuple):
    """A model's `present`, beside a run that leaves it out. Its own run comes last."""

    present: Model | Array
    key: PRNGKeyArray
    dtype: jnp.dtype
    request: Request

    def request_for_the_rest(self) -> Request:
        """The request, with a bar that allows for the liability."""
        return self.request.on(self.request.budget.engine.showing_less(lambda: self._rough().mean))

    def ends_run(self, share: float | None = None) -> Callable[[TailEstimate], Array] | None:
        """Whether the rest has met its `share` of the tolerance, if there is one."""
        if self.request.tolerance is None:
            return None
        share = share or (_RUN_SHARE if isinstance(self.present, Model) else 1.0)
        tolerance, rough = Tolerance(*(share * x for x in self.request.tolerance)), self._rough()
        by, zero = -rough.mean, jnp.zeros((), self.dtype)
        return lambda estimate: tolerance.ends_run(moved(estimate, (by, by), (zero, zero)))

    def stderr_for(self, rest: TailEstimate, share: float) -> Array:
        """The error that this `share` of the tolerance allows, for VaR and ES at each level."""
        assert self.request.tolerance is not None
        figures = jnp.stack([rest.var, rest.es]) - self._rough().mean
        return share * self.request.tolerance.largest_stderr(stop_gradient(figures))

    def estimated(
        self, n: Array, rest: TailEstimate, earlier: Present | None = None
    ) -> tuple[Present, Callable[[bool], Array]]:
        """From `n` draws, or as many as the tolerance needs. A derivative is the new draws'."""
        if self.request.tolerance is not None:
            rough, allowed = self._rough(), self.stderr_for(rest, _PRESENT_SHARE).min()
            needed = (rough.draws * (rough.stderr / allowed) ** 2).astype(n.dtype)
            most = jnp.minimum(_MOST_GROWTH * n, _MOST_DRAWS)
            n = jnp.where(needed > n, jnp.minimum(needed, most), n)
        engine = self.request.budget.engine
        present, less = Present.with_derivative(self.present, self.key, n, self.dtype, engine)
        return present if earlier is None else present.pooled_with(earlier), less

    def _rough(self) -> Present:
        n, key = jnp.asarray(float(_BLOCK)), jax.random.fold_in(self.key, 1)
        return Present.of(stop_gradient(self.present), key, n, self.dtype, Engine())


def present_count(n_present: int | float) -> Array:
    """The argument `n_present`, checked."""
    return jnp.asarray(float(as_count("n_present", n_present, least=2)))
