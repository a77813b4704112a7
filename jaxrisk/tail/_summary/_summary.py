"""`Summary`: what is kept of any number of losses, in any order."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrisk._core import AnyArray, check_choice, check_flag, is_traced, read, without_derivative
from jaxrisk.tail._summary._digest import Digest, DigestOptions
from jaxrisk.tail._summary._errors import rounded_once
from jaxrisk.tail._summary._estimate import TailEstimate
from jaxrisk.tail._summary._level import FixedLevel
from jaxrisk.tail._summary._reading import estimate_of

_NO_DERIVATIVE = (
    "A `Summary` has no derivative, since it does not keep the losses. Pass "
    "`jax.lax.stop_gradient(losses)`, or differentiate `empirical_var_es`, `var_es` or "
    "`es_objective`."
)


class Summary(eqx.Module):
    """What VaR and ES need of any number of losses, in a fixed 260 kB at most.

    A summary is immutable: `add` and `merge` return a new one. It is a pytree of fixed shape, so it
    can be the carry of a `scan`, and it can be pickled and saved. Outside `jit`, `vmap` and `scan`
    it works in NumPy and in float64, and compiles nothing.

    It is exact on up to 2,048 distinct losses. Beyond that it gathers neighbours into cells, as a
    t-digest does (Dunning and Ertl, 2019), in a way that holds in any order of the losses and of
    the merges. Its error bars include what that loses.

    >>> first = Summary.empty(0.6).add([1, 2])
    >>> estimate = first.merge(Summary.empty(0.6).add([3, 10])).estimate()
    >>> print(f"{estimate.var:.3f} {estimate.es:.3f}")
    3.000 7.375
    """

    _digest: Digest
    _options: DigestOptions = eqx.field(static=True)
    # The shape of `alpha`, then the fields of its `FixedLevel`.
    _levels: tuple[tuple[Any, ...], ...] = eqx.field(static=True)

    @classmethod
    def empty(
        cls,
        alpha: Float[ArrayLike, "*levels"] | Any,
        *,
        normalize: bool = True,
        shuffled: bool = False,
    ) -> Self:
        """A summary of no losses.

        Args:
            alpha: A confidence level such as 0.975, or an array of them. It cannot be traced.
            normalize: Whether weights are divided by their total, as in `empirical_var_es`. Pass
                False for exact likelihood ratios, whose mean is 1: that is far more precise in a
                rare tail.
            shuffled: A promise that all batches, of this summary and of those that it is merged
                with, are drawn from one law. The host then only counts the losses far below the
                VaR, which is several times faster. If that proves wrong, `status` says so.
        """
        check_flag("normalize", normalize)
        check_flag("shuffled", shuffled)
        level = FixedLevel.of(alpha)
        alphas, tails, slacks = (tuple(np.ravel(x).tolist()) for x in level)
        options = DigestOptions(tails, bool(normalize), bool(shuffled))
        return cls(Digest.empty(), options, (level.alpha.shape, alphas, tails, slacks))

    @property
    def alpha(self) -> Float[np.ndarray, "*levels"]:
        return self._level.alpha

    @property
    def count(self) -> Float[ArrayLike, ""]:
        """How many losses it stands for."""
        return self._digest.totals[..., 0, 0]

    def add(
        self,
        losses: Float[ArrayLike, " draws"] | Any,
        weights: Float[ArrayLike, " draws"] | Any = None,
        *,
        nan_policy: str = "propagate",
    ) -> Self:
        """The summary with a batch of losses more.

        Args:
            weights: Zero or positive, and on one scale in all batches. A loss of weight zero is
                left out, which is how to pad a batch.
            nan_policy: A NaN loss makes the figures NaN, unless this is "omit".
        """
        check_choice("nan_policy", nan_policy, ("propagate", "omit"))
        digest, options, omit_nan = (
            _single(self._digest, "add"),
            self._options,
            nan_policy == "omit",
        )
        batch = _as_batch(losses, weights)
        if is_traced((digest, batch)):
            batch = jax.tree.map(lambda x: jnp.asarray(x, float), batch)
            batch = without_derivative(batch, _NO_DERIVATIVE)
            digest = Digest.with_traced_losses(digest.on(jnp), *batch, omit_nan, options)
        else:
            losses = np.asarray(batch[0], None if batch[0].dtype == np.float32 else float)
            weights = None if weights is None else np.asarray(batch[1], float)
            with np.errstate(all="ignore"):
                digest = digest.on(np).with_losses(losses, weights, omit_nan, options)
        return self._holding(digest)

    def merge(self, other: "Summary") -> Self:
        """The summary of the losses of both."""
        if not isinstance(other, Summary):
            raise TypeError(f"`other` must be a `Summary`, got {type(other).__name__}. Use `add`.")
        options, theirs = self._options, other._options
        if self._levels != other._levels or options.normalize != theirs.normalize:
            raise ValueError(
                f"`other` has alpha={other.alpha} and normalize={theirs.normalize}, where this "
                f"summary has {self.alpha} and {options.normalize}. Start both from one `empty`."
            )
        digests = _single(self._digest, "merge"), _single(other._digest, "merge")
        first, second = (x.on(jnp if is_traced(digests) else np) for x in digests)
        with np.errstate(all="ignore"):
            return self._holding(first.merged(second, options))

    def estimate(self) -> TailEstimate:
        """VaR and ES of the losses so far. The error bars take them as independent draws."""
        if np.ndim(self._digest.used) > 0:
            return jax.vmap(Summary.estimate)(self)
        if is_traced(self):
            return _traced_estimate(self)
        with np.errstate(all="ignore"):
            return rounded_once(self._estimate_in(np))

    def _holding(self, digest: Digest) -> Self:
        # Equinox's constructor would take as long as the rest of an `add`.
        summary = object.__new__(type(self))
        vars(summary).update(vars(self), _digest=digest)
        return summary

    def _estimate_in(self, xp: Any) -> TailEstimate:
        return estimate_of(self._digest.on(xp), self._level, self._options.normalize)

    @property
    def _level(self) -> FixedLevel:
        shape, *fields = self._levels
        return FixedLevel(*(np.reshape(x, shape) for x in fields))


@jax.jit
def _traced_estimate(summary: Summary) -> TailEstimate:
    return summary._estimate_in(jnp)


def _single(digest: Digest, method: str) -> Digest:
    if shape := np.shape(digest.used):
        raise ValueError(
            f"This is a batch of summaries, of shape {shape}. Call `{method}` under `jax.vmap`, "
            "or take one with `jax.tree.map(lambda x: x[i], summaries)`."
        )
    return digest


def _as_batch(losses: Any, weights: Any) -> tuple[AnyArray, AnyArray | None]:
    losses = read("losses", losses)
    shape = losses.values.shape
    if len(shape) > 1 and shape[1:] != (1,):
        raise ValueError(
            f"`losses` must be a vector, got shape {shape}. Keep a summary for each column, or "
            "sum the columns, or `ravel` them."
        )
    if weights is None:
        return losses.values.reshape(-1), None
    weights = read("weights", weights).matched_to(losses).values
    if weights.size != losses.values.size or weights.shape[1:] not in ((), (1,)):
        raise ValueError(f"`weights` must have shape {shape} like `losses`, got {weights.shape}.")
    return losses.values.reshape(-1), weights.reshape(-1)
