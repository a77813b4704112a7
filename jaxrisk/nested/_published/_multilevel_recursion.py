"""The multilevel recursion of Crépey, Frikha and Louzi (2024), Algorithm 3, as a kernel.

A nested recursion with K inner draws is biased by the order of 1 / K, and costs K a step. Let
(v, c)[K] be its figures. Those of the finest count K_L telescope:

    (v, c)[K_L] = (v, c)[K_0] + sum over l = 1, ..., L of ((v, c)[K_l] - (v, c)[K_(l-1)])

Each difference comes from two recursions on the same outer draws, the coarse one on the first of
the fine one's inner draws. It is small and has little noise, so the dear levels need few steps.
The cost is the sum over the levels of their outer draws times their inner draws.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    LevelsLike,
    PairLike,
    RunningSum,
    Status,
    as_count,
    first_fault,
    stop_gradient,
)
from jaxrisk._engine import Batch
from jaxrisk._summaries import FAR, LEAST_TAIL_DRAWS, NEAR, Figures, estimate_from
from jaxrisk.nested._estimate import flag_bias
from jaxrisk.nested._inner import MOST_INNER_DRAWS
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate
from jaxrisk.nested._multilevel._plan import Levels
from jaxrisk.nested._published._inner_means import CoupledPair, InnerMeans
from jaxrisk.sa import LaneSums, PowerDecay, as_block, lane_errors, step_numbers, valid_draws
from jaxrisk.tail import Recursion, RecursionState, Stretches, VarEs, of_var_and_es

T = TypeVar("T")

# How many standard errors the figures may lie from the efficient ones for the same draws. It is a
# judgement: the lag of a last iterate is mostly noise, and the error bars count it.
_MOST_LAG = 3.0


class MultilevelRecursionState(eqx.Module):
    """The state of `MultilevelRecursion`.

    Attributes:
        chains: States of `tail.Recursion`, with the axes (level, fine or coarse).
        cost: How many cash flows each level has drawn.
        steps: Those of all the levels.
    """

    chains: RecursionState
    cost: RunningSum
    steps: Array
    # For each level, sums of the pairs' differences and of their squares: in the indicator of the
    # tail, and in the excess.
    _differences: RunningSum


class _Level(NamedTuple):
    """One level's part of the state."""

    chains: RecursionState
    cost: RunningSum
    differences: RunningSum


class _Errors(NamedTuple):
    """Each is of the VaR and then of the ES. `of_levels` has a row for each level."""

    of_levels: Array
    in_all: Array
    is_trusted: Array


class MultilevelRecursion(eqx.Module):
    """Algorithm 3 of Crépey, Frikha and Louzi (2024). Level l steps a fine and a coarse recursion,

        var -= step_size_k * (1 - 1{L > var} / (1 - alpha))
        es -= es_step_size_k * (es - var - (L - var)+ / (1 - alpha))

    on the two losses L of a coupled `pair`. The figures are those of level 0, plus each later
    level's fine figures less its coarse ones.

    Its batches are draws of `kernel.noise`: pairs of an outer draw and a key. The levels take their
    `counts` of them in turn, so a run needs `n=kernel.n()`; a longer one goes through the levels
    again. To change how a pair is drawn, override `pair` in a subclass.

    Its derivatives are as those of `tail.Recursion` by the losses. `recursive_multilevel_var_es`
    runs it, and describes the arguments.

    Attributes:
        recursion: The `tail.Recursion` that each level steps.
        means: The `InnerMeans` that draw the losses.
        counts: For each level, its numbers of outer and of inner draws.

    >>> model, counts = cases.NestedOption().model(), [(2**17, 32), (2**15, 64)]
    >>> kernel = nested.MultilevelRecursion(model, 0.975, counts=counts)
    >>> end = sa.run(kernel, kernel.init((2, 3)), kernel.noise, key=jax.random.key(0), n=kernel.n())
    >>> print(f"{kernel.record(end.state).es:.0f}")
    3
    """

    recursion: Recursion
    means: InnerMeans
    counts: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(
        self,
        model: NestedModel,
        alpha: LevelsLike,
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        counts: Sequence[tuple[int, int]],
        es_step_size: optax.ScalarOrSchedule | None = None,
        average: str = "none",
    ) -> None:
        self.means = InnerMeans(model)
        self.recursion = Recursion(
            alpha,
            PowerDecay(1.0, 1.0, 100.0) if step_size is None else step_size,
            es_step_size=PowerDecay(1.0, 1.0) if es_step_size is None else es_step_size,
            average=average,
        )._traced(self.means._model._dtype)
        if (
            np.shape(counts)[1:] != (2,)
            or len(counts) < 2
            or np.any(np.diff(counts, axis=0)[:, 1] <= 0)
        ):
            raise ValueError(
                "`counts` must hold a pair (outer draws, inner draws) for each of two or more "
                f"levels, with inner draws that rise, got {counts!r}. Try "
                "`published_counts(1 / 64)`."
            )
        self.counts = tuple(
            (as_count("counts", outer), as_count("counts", inner, most=MOST_INNER_DRAWS))
            for outer, inner in counts
        )

    @property
    def noise(self) -> PyTree:
        """What to draw its batches from."""
        return self.means.noise

    def n(self, batch_size: int = 1) -> int:
        """The draws of one pass through the levels. Each level's last batch is rounded up."""
        batch_size = as_count("batch_size", batch_size)
        return batch_size * sum(-(-outer // batch_size) for outer, _ in self.counts)

    def init(self, start: PairLike = (0.0, 0.0)) -> MultilevelRecursionState:
        """From the first iterate (VaR, ES) of every recursion."""
        dtype, levels = self.means._model._dtype, len(self.counts)
        first = self.recursion.init(start, dtype)
        return MultilevelRecursionState(
            chains=jax.tree.map(lambda x: jnp.broadcast_to(x, (levels, 2, *x.shape)), first),
            cost=RunningSum.of(jnp.zeros(levels, dtype)),
            steps=jnp.int32(0),
            _differences=RunningSum.of(jnp.zeros((levels, 2, 2), dtype)),
        )

    def pair(self, y: PyTree, key: PRNGKeyArray, level: Array, var: Array) -> CoupledPair:
        """The two losses of the outer draw `y` at a `level`. Level 0 has no use for its coarse one.

        `var` holds the level's fine and coarse VaR iterates as the block of steps began, for a
        subclass whose draws adapt to them.
        """
        inner = jnp.array([count for _, count in self.counts], jnp.int32)
        return self.means.pair(y, key, inner[level], inner[jnp.maximum(level - 1, 0)])

    def for_dependent_draws(self, state: MultilevelRecursionState) -> MultilevelRecursionState:
        """`state`, whose error bars from now on allow for outer draws that depend on each other."""
        chains = _over_chains(self.recursion.for_dependent_draws, state)
        return dataclasses.replace(state, chains=chains)

    def step(self, state: MultilevelRecursionState, batch: Batch) -> MultilevelRecursionState:
        """The state after one batch."""
        return self.step_block(state, as_block(batch))

    def step_block(
        self, state: MultilevelRecursionState, batches: Batch
    ) -> MultilevelRecursionState:
        """The state after several batches, along a first axis. It is far faster than one by one."""
        self.means._check_draws(batches)
        pairs = self._evaluate(state, step_numbers(state.steps, batches), batches.draws)
        return self._advance(state, Batch(pairs, batches.count, batches.index))

    def figures(self, state: MultilevelRecursionState) -> VarEs:
        """The VaR and ES so far. They mean little before each level has had its draws."""
        return VarEs(*self._corrections(state).sum(0))

    def bias(self, state: MultilevelRecursionState) -> VarEs:
        """That of `tail.Recursion` over the levels, plus that of the finest level's inner means."""
        return VarEs(*(lag + self._inner_bias(state) for lag in self._lag(state)))

    def record(self, state: MultilevelRecursionState) -> MultilevelEstimate:
        """The estimate so far."""
        return flag_bias(self._estimate(state))

    def glance(self, state: MultilevelRecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        var, es = self.figures(state)
        return {"VaR": var, "ES": es}

    def _schedule(self, steps: Array, size: int) -> tuple[Array, Array]:
        """The level of each of these steps, and how many of its `size` draws that level takes."""
        outer = np.array([count for count, _ in self.counts])
        lengths = -(-outer // size)
        ends = np.cumsum(lengths)
        as_count("counts", int(ends[-1]), most=2**30)
        place, ends = steps % int(ends[-1]), jnp.asarray(ends, jnp.int32)
        levels = jnp.sum(place[:, None] >= ends[None], 1, dtype=jnp.int32)
        last_sizes = jnp.asarray(outer - (lengths - 1) * size, jnp.int32)
        return levels, jnp.where(place == ends[levels] - 1, last_sizes[levels], size)

    def _evaluate(
        self, state: MultilevelRecursionState, steps: Array, draws: PyTree
    ) -> CoupledPair:
        """The pairs of a block, whose steps have these numbers."""
        shape, iterates = draws[1].shape, state.chains.chain.params[0]
        levels, _ = self._schedule(steps, shape[1])
        y, keys = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), draws)

        def at(level: Array) -> CoupledPair:
            pairs = jax.vmap(lambda y, key: self.pair(y, key, level, iterates[level]))(y, keys)
            return jax.tree.map(lambda x: x.reshape(shape).astype(iterates.dtype), pairs)

        def fill(pairs: CoupledPair, level: Array) -> tuple[CoupledPair, None]:
            # Most blocks lie within one level, and skip the others.
            is_due = (levels == level)[:, None]
            new = jax.lax.cond(is_due.any(), lambda: at(level), lambda: pairs)
            return jax.tree.map(lambda x, old: jnp.where(is_due, x, old), new, pairs), None

        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, levels[0]))
        return jax.lax.scan(fill, none, jnp.arange(len(self.counts), dtype=jnp.int32))[0]

    def _advance(self, state: MultilevelRecursionState, batches: Batch) -> MultilevelRecursionState:
        """The steps of a block, from its pairs."""
        pairs: CoupledPair = batches.draws
        levels, due = self._schedule(step_numbers(state.steps, batches), pairs.fine.shape[1])
        losses = jnp.stack([pairs.fine, pairs.coarse])

        def take(level: Array, counts: Array, own: _Level) -> _Level:
            def of_chain(given: tuple[RecursionState, Array]) -> tuple[RecursionState, Array]:
                chain, losses = given
                draws = losses if pairs.weight is None else (losses, pairs.weight)
                return self.recursion._with_path(chain, Batch(draws, counts, batches.index))

            # One after the other, since XLA compiles a loop over scalars into a single kernel.
            chains, cost, differences = own
            chains, paths = jax.lax.map(of_chain, (chains, losses))

            valid = valid_draws(Batch(pairs.fine, counts))
            excess = jnp.where(
                valid[None], jnp.maximum(stop_gradient(losses - paths[..., None]), 0), 0
            )
            fine, coarse = jnp.stack([jnp.sign(excess), excess], axis=1)
            gaps = fine - jnp.where(level > 0, coarse, 0)
            if pairs.weight is not None:
                gaps *= stop_gradient(pairs.weight)[None]
            differences = differences.add(jnp.stack([gaps, gaps**2]).sum((2, 3)))
            return _Level(
                chains,
                cost.add(jnp.where(valid, stop_gradient(pairs.cost), 0).sum()),
                differences,
            )

        def of_level(given: tuple[Array, _Level]) -> _Level:
            level, own = given
            counts = jnp.where(levels == level, jnp.minimum(batches.count, due), 0)
            return jax.lax.cond(counts.any(), lambda: take(level, counts, own), lambda: own)

        numbers = jnp.arange(len(self.counts), dtype=jnp.int32)
        before = _Level(state.chains, state.cost, state._differences)
        chains, cost, differences = jax.lax.map(of_level, (numbers, before))
        steps = state.steps + jnp.sum(batches.count > 0, dtype=jnp.int32)
        return MultilevelRecursionState(chains, cost, steps, differences)

    def _corrections(self, state: MultilevelRecursionState) -> Array:
        """What each level adds, with the axes (level, VaR or ES)."""
        return _fine_less_coarse(jnp.stack(_over_chains(self.recursion.figures, state), -1))

    def _lag(self, state: MultilevelRecursionState) -> VarEs:
        """How far the figures lie from the efficient ones for the same draws."""
        lags = jnp.stack(_over_chains(self.recursion._lag, state), -1)
        return VarEs(*_fine_less_coarse(lags).sum(0))

    def _inner_bias(self, state: MultilevelRecursionState) -> Array:
        """It falls like 1 / count. The VaR's last correction is mostly noise, so ES's stands in."""
        (_, coarse), (_, fine) = self.counts[-2:]
        return -stop_gradient(self._corrections(state))[-1, 1] / (fine / coarse - 1)

    def _errors(self, state: MultilevelRecursionState) -> _Errors:
        """The standard errors of the efficient figures."""
        efficient = _over_chains(self.recursion._efficient, state)
        n, density = state.chains.draws.value[:, :1], efficient.density[:, 0]
        sums, squares = jnp.moveaxis(state._differences.value, 1, 0)
        slopes = jnp.stack([density, jnp.full_like(density, self.recursion._tail(n.dtype))], 1)
        errors = jnp.sqrt(jnp.maximum(squares - sums**2 / n, 0)) / n / slopes
        if (stretches := state.chains._stretches) is None:
            return _Errors(errors, jnp.linalg.norm(errors, axis=0), jnp.array(True))

        def of_level(pair: Stretches, weights: Array, sign: Array) -> tuple[Array, Array]:
            """A level's two chains have the same stretches, so their totals stand side by side."""
            both = Stretches(jnp.hstack(pair.totals), pair.length[0], pair.origin.ravel())
            return both.errors(jnp.hstack([weights[0], sign * weights[1]]))

        weights = _over_chains(self.recursion._stretch_weights, state)
        signs = -jnp.minimum(jnp.arange(len(n), dtype=n.dtype), 1)
        spreads, is_mixed = jax.vmap(of_level)(stretches, weights, signs)
        errors = jnp.maximum(errors, spreads)
        in_all = jnp.linalg.norm(errors, axis=0)
        # Dependent draws bias the iterates, as `tail.Recursion.record` says.
        unseen = _fine_less_coarse(jnp.stack([efficient.wandering, efficient.raised], -1)).sum(0)
        is_trusted = is_mixed.all() & (jnp.abs(unseen[1]) <= in_all[1] / 2)
        return _Errors(errors, jnp.hypot(in_all, unseen), is_trusted)

    def _estimate(self, state: MultilevelRecursionState) -> MultilevelEstimate:
        """`record`, but for the doubt on the inner bias."""
        added, state = self._corrections(state), stop_gradient(state)
        errors, draws = self._errors(state), state.chains.draws.value[:, 0]
        # A last iterate differs from the efficient estimate on the same draws by its lag.
        lag = jnp.stack(self._lag(state))
        var_stderr, es_stderr = stderr = jnp.hypot(errors.in_all, lag)
        is_settled = jnp.all(jnp.abs(lag) <= _MOST_LAG * errors.in_all) & errors.is_trusted

        # Under importance sampling, more draws reach the tail than its share.
        hits = _over_chains(self.recursion._hits, state)[:, 0]
        tail_draws = jnp.maximum(draws * self.recursion._tail(draws.dtype), hits / 2)
        status = first_fault(
            (jnp.isinf(state.chains._largest).any(), Status.INFINITE_LOSS),
            (jnp.isnan(added).any(), Status.NAN_LOSS),
            (tail_draws.min() < LEAST_TAIL_DRAWS, Status.FEW_TAIL_DRAWS),
            (~is_settled | ~jnp.isfinite(var_stderr), Status.NOT_CONVERGED),
        )
        reach = var_stderr * np.array([FAR, NEAR, NEAR, FAR], draws.dtype)
        var, es = added.sum(0)
        lanes, sums = None, state.chains._lanes
        if sums is not None and state.chains._stretches is None:
            # As in the error bars, a level's fine density serves both of its recursions.
            weights = _over_chains(self.recursion._stretch_weights, state)[:, 0]
            gaps = _fine_less_coarse(jax.vmap(jax.vmap(LaneSums.gaps, (0, None)))(sums, weights))
            # A level that has used few lanes counts by its share of the variance (Satterthwaite).
            shares = (errors.of_levels / errors.in_all[None]) ** 2
            used = 1 + 1 / jnp.sum(shares**2 / (sums.used[:, :1] - 1), 0)
            lanes = of_var_and_es(lane_errors(gaps.sum(0), used, errors.in_all, lag, stderr))
        figures = Figures(
            var, es, var_stderr, es_stderr, reach, jnp.zeros_like(lag[0]), status, lanes
        )
        is_dependent = state.chains._stretches is not None
        estimate = estimate_from(
            figures,
            self.recursion.level,
            state.cost.value.sum(),
            degrees_of_freedom=Stretches.degrees_of_freedom if is_dependent else np.inf,
        )
        inner = jnp.array([count for _, count in self.counts], draws.dtype)
        (vars_, ess), (var_errors, es_errors) = added.T, errors.of_levels.T
        bias, levels = (
            self._inner_bias(state),
            Levels(inner, draws, vars_, var_errors, ess, es_errors),
        )
        # A level with no draws yet has no error bar, which is no fault of the loss.
        status = jnp.where(draws.min() == 0, status, estimate.status)
        return MultilevelEstimate._extending(
            estimate, status=status, var_bias=bias, es_bias=bias, levels=levels
        )


def _over_chains(read: Callable[[RecursionState], T], state: MultilevelRecursionState) -> T:
    """What `read` gives for each recursion, with the axes (level, fine or coarse) in front."""
    return jax.vmap(jax.vmap(read))(state.chains)


def _fine_less_coarse(values: Array) -> Array:
    """From values with the axes (level, fine or coarse, ...). Level 0 has no coarse part."""
    return values[:, 0] - values[:, 1].at[0].set(0)
