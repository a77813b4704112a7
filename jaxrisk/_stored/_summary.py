"""`Summary`: what is kept of any number of losses, in any order."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrisk._core import (
    AnyArray,
    LevelsLike,
    check_choice,
    check_flag,
    is_traced,
    read,
    stop_gradient,
)
from jaxrisk._derivatives import sample_figures
from jaxrisk._engine import ALONE
from jaxrisk._model import ONE_LOSS, Entries
from jaxrisk._summaries import (
    Digest,
    DigestOptions,
    FixedLevel,
    TailEstimate,
    estimate_of,
    ratio,
    rounded_once,
    sample_of,
    select,
    unit_for,
)

T = TypeVar("T")


class Summary(eqx.Module):
    """What VaR and ES need of any number of losses, in a fixed 260 kB at most for each entry.

    A summary is immutable: `add` and `merge` return a new one. It is a pytree of fixed shape, so it
    can be the carry of a `scan`, and it can be pickled and saved. Outside `jit`, `vmap` and `scan`
    it works in NumPy and in float64, and compiles nothing.

    It is exact on up to 2,048 distinct losses. Beyond that it gathers neighbours into cells, as a
    t-digest does (Dunning and Ertl, 2019), in a way that holds in any order of the losses and of
    the merges. Its error bars include what that loses. Its VaR and ES have derivatives by the
    losses and the weights, and `var_es` can go on from it as its `state`.

    >>> first = Summary.empty(0.6).add([1, 2])
    >>> estimate = first.merge(Summary.empty(0.6).add([3, 10])).estimate()
    >>> print(f"{estimate.var:.3f} {estimate.es:.3f}")
    3.000 7.375
    """

    _digest: Digest
    _options: DigestOptions = eqx.field(static=True)
    # The shape of `alpha`, then the fields of its `FixedLevel`.
    _levels: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    # With them, the digest has a first axis for the entries of the losses.
    _entries: Entries | None = eqx.field(static=True, default=None)

    @classmethod
    def empty(
        cls,
        alpha: LevelsLike,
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
        """The confidence levels."""
        return self._level.alpha

    @property
    def count(self) -> Float[ArrayLike, ""]:
        """How many losses it stands for."""
        return self._digest.totals[..., 0, 0]

    def add(
        self,
        losses: Float[ArrayLike, "draws ..."] | Any,
        weights: Float[ArrayLike, " draws"] | Any = None,
        *,
        nan_policy: str = "propagate",
    ) -> Self:
        """The summary with a batch of losses more.

        Args:
            losses: A vector. Or, to summarise several losses of the same draws, an array or a
                table with a row for each draw, or a dict of those. The first batch fixes which.
            weights: Zero or positive, and on one scale in all batches. A loss of weight zero is
                left out, which is how to pad a batch.
            nan_policy: A NaN loss makes the figures NaN, unless this is "omit".
        """
        check_choice("nan_policy", nan_policy, ("propagate", "omit"))
        summary, columns, masses = self._with_batch(losses, weights)
        digest, options, omit_nan = summary._single("add"), self._options, nan_policy == "omit"
        if is_traced((digest, columns, masses)):
            columns, masses = jax.tree.map(lambda x: jnp.asarray(x, float), (columns, masses))
            digest, add = digest.on(jnp), Digest.with_traced_losses
        else:
            columns = np.asarray(columns, None if columns.dtype == np.float32 else float)
            digest, masses = digest.on(np), None if masses is None else np.asarray(masses, float)
            add = Digest.with_losses

        def added(digest: Digest, losses: AnyArray) -> Digest:
            return add(digest, losses, masses, omit_nan, options)

        return summary._holding(summary._for_each_entry(added, digest, columns))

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
        this, other = self._laid_out_as(other._layout), other._laid_out_as(self._layout)
        if this._layout.arrays != other._layout.arrays:
            raise ValueError(
                "`other` must summarise losses of the same shape, with labels in one order."
            )
        digests = this._single("merge"), other._single("merge")
        first, second = (x.on(jnp if is_traced(digests) else np) for x in digests)
        return this._holding(this._for_each_entry(lambda a, b: a.merged(b, options), first, second))

    def estimate(self) -> TailEstimate:
        """VaR and ES of the losses so far. The error bars take them as independent draws."""
        if np.ndim(self._digest.used) > (self._entries is not None):
            return jax.vmap(Summary.estimate)(self)
        if is_traced(self):
            estimates = _traced_estimate(self)
        else:
            with np.errstate(all="ignore"):
                estimates = rounded_once(self._for_each_entry(self._read, self._digest.on(np)))
        return self._layout.results(estimates, lambda x, labels: x._labelled(*labels))

    def _with_batch(self, losses: Any, weights: Any) -> tuple[Self, AnyArray, AnyArray | None]:
        """The summary, laid out for these losses; and they, with the draws on their last axis."""
        given, parts = Entries.of_rows("losses", losses)
        summary = self._laid_out_as(given)
        if is_traced(self) and self._entries is None and not given.is_one_loss:
            raise ValueError(
                "`losses` has several entries, and a traced summary cannot change its shape. Start "
                "from `Summary.empty(alpha).add(losses[:0])`."
            )
        columns = summary._layout.columns("losses", given, parts)
        if weights is not None:
            weights = read("weights", weights)
            weights = weights.matched_to(parts[0], range(len(weights.axes[:1]))).values
            if weights.size != len(columns) or weights.shape[1:] not in ((), (1,)):
                raise ValueError(
                    f"`weights` must have shape ({len(columns)},) like `losses`, "
                    f"got {weights.shape}."
                )
            weights = weights.reshape(-1)
        return summary, columns.reshape(-1) if given.is_one_loss else columns.T, weights

    def _laid_out_as(self, entries: Entries) -> Self:
        """A summary that is still empty takes the layout of the first losses that it meets."""
        is_fixed = self._entries is not None or entries.is_one_loss or is_traced(self)
        if is_fixed or np.any(self.count):
            return self
        digests = jax.tree.map(lambda x: np.stack([x] * entries.size), self._digest)
        return type(self)(digests, self._options, self._levels, entries)

    @property
    def _layout(self) -> Entries:
        return self._entries or ONE_LOSS

    def _for_each_entry(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)`, mapped over their first axis if the losses have entries."""
        with np.errstate(all="ignore"):
            if self._entries is None:
                return function(*arguments)
            if is_traced(arguments):
                return jax.lax.map(lambda x: function(*x), arguments)
            count = len(self._digest.used)
            rows = (jax.tree.map(lambda x, i=i: x[i, ...], arguments) for i in range(count))
            return jax.tree.map(lambda *x: np.stack(x), *(function(*row) for row in rows))

    def _single(self, method: str) -> Digest:
        shape = np.shape(self._digest.used)
        if shape := shape[: len(shape) - (self._entries is not None)]:
            raise ValueError(
                f"This is a batch of summaries, of shape {shape}. Call `{method}` under "
                "`jax.vmap`, or take one with `jax.tree.map(lambda x: x[i], summaries)`."
            )
        return self._digest

    def _holding(self, digest: Digest) -> Self:
        # Equinox's constructor would take as long as the rest of an `add`.
        summary = object.__new__(type(self))
        vars(summary).update(vars(self), _digest=digest)
        return summary

    def _read(self, digest: Digest) -> TailEstimate:
        return estimate_of(digest, self._level, self._options.normalize)

    def _read_with_derivatives(self, digest: Digest) -> TailEstimate:
        """A cell's mean is linear in its losses, so the cells serve as a weighted sample."""
        still, normalize = stop_gradient(digest), self._options.normalize
        estimate, sample = self._read(still), sample_of(still, normalize)
        means, masses, *_ = digest.cells
        if normalize:
            masses /= unit_for(still.totals[0, 1])
            draws = sample.mass * ratio(sample.mass, sample.square_mass)
        else:
            # The tail is a share of the count, so a cell below all the others makes up the total.
            draws = still.totals[0, 0]
            means, masses = jnp.append(means, -jnp.inf), jnp.append(masses, draws - masses.sum())
        tail = jnp.asarray(self._level.tail(means.dtype).ravel())
        # The rule wants a VaR that is one of its losses, where the estimate's is interpolated.
        known = stop_gradient((means, masses))
        var = select(known[0], known[1].sum() * tail, known[1])
        var = jnp.where(jnp.isnan(estimate.var.ravel()), jnp.nan, var)
        on_atom = estimate.var_stderr.ravel() == 0
        figures = sample_figures(
            (means, masses, 1 - tail), var, estimate.es.ravel(), tail, on_atom, None, ALONE, draws
        )
        var, es = (x.reshape(estimate.var.shape) for x in figures)
        at_cell = stop_gradient(var)
        var = estimate.var + (var - jnp.where(jnp.isfinite(at_cell), at_cell, 0))
        return dataclasses.replace(estimate, var=var, es=es)

    @property
    def _level(self) -> FixedLevel:
        shape, *fields = self._levels
        return FixedLevel(*(np.reshape(x, shape) for x in fields))


@jax.jit
def _traced_estimate(summary: Summary) -> TailEstimate:
    return summary._for_each_entry(summary._read_with_derivatives, summary._digest.on(jnp))
