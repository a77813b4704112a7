"""The published VaR-ES recursion, as a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._core import RunningSum, Status, as_floats, check_choice, first_fault
from jaxrisk._engine import Batch
from jaxrisk._model import traced_scalar
from jaxrisk.sa import PowerDecay, RobbinsMonro, RobbinsMonroState
from jaxrisk.tail._summary._errors import LEAST_TAIL_DRAWS, Figures, estimate_from
from jaxrisk.tail._summary._estimate import FAR, NEAR, TailEstimate
from jaxrisk.tail._summary._heavy import is_owed_to_one_draw
from jaxrisk.tail._summary._level import Level
from jaxrisk.tail._summary._tally import ratio

_AVERAGES = ("both", "var", "none")


class Draws(NamedTuple):
    """Losses, and their likelihood ratios if they come from another law."""

    losses: Array
    weights: Array | None = None


class _Sums(NamedTuple):
    """Sums over the draws after the burn-in, which give the error bars."""

    draws: Array
    hits: Array
    mass: Array
    square_mass: Array
    es_mass: Array
    es_square_mass: Array
    excess: Array
    square: Array
    plain_square: Array
    target: Array
    gap: Array
    in_window: Array
    window: Array


class RecursionState(eqx.Module):
    """`chain.params` is the last iterate (VaR, ES), and `chain.average` its average."""

    alpha: Array
    chain: RobbinsMonroState
    draws: RunningSum
    _sums: RunningSum
    _wander: Array
    _largest: Array

    @property
    def steps(self) -> Array:
        return self.chain.steps


class Recursion(eqx.Module):
    """The recursion of Bardou, Frikha and Pagès (2008), equation (10), for one level:

        var -= step_size_k * (1 - 1{L > var} / (1 - alpha))
        es -= es_step_size_k * (es - w)
        w = psi(var) + (psi(L) - psi(var)) 1{L > var} / (1 - alpha)

    Its batches are losses. `recursive_var_es` runs it, and describes the arguments.
    """

    level: Level
    chain: RobbinsMonro
    psi: Callable[[Array], Array] | None
    average: str = eqx.field(static=True)
    es_at_new_var: bool = eqx.field(static=True)

    def __init__(
        self,
        alpha: Any,
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        es_step_size: optax.ScalarOrSchedule | None = None,
        average: str = "both",
        burn_in: int = 0,
        psi: Callable[[Array], Array] | None = None,
        es_at_new_var: bool = False,
    ) -> None:
        check_choice("average", average, _AVERAGES)
        self.level = Level.of(alpha)
        if self.level.alpha.ndim != 0:
            raise ValueError(
                f"`alpha` must be one level here, got shape {self.level.alpha.shape}. "
                "Use `jax.vmap` over the levels."
            )
        step_size = PowerDecay(1.0, 0.75, 1000.0) if step_size is None else step_size
        steps = (step_size, step_size if es_step_size is None else es_step_size)
        self.chain = RobbinsMonro(None, steps, burn_in=burn_in)
        self.psi = psi
        self.average = average
        self.es_at_new_var = bool(es_at_new_var)

    def init(self, start: Any = (0.0, 0.0), dtype: DTypeLike = float) -> RecursionState:
        start = as_floats("start", start).astype(dtype)
        if start.shape != (2,):
            raise ValueError(f"`start` must be a pair (VaR, ES), got shape {start.shape}.")
        zero = jnp.zeros((), dtype)
        sums = RunningSum.of(jnp.zeros(len(_Sums._fields), dtype))
        chain = self.chain.init(tuple(start))
        return RecursionState(self.level.alpha, chain, RunningSum.of(zero), sums, zero, zero)

    def step(self, state: RecursionState, batch: Batch) -> RecursionState:
        return self._advance(state, batch, Draws(batch.draws), Draws(batch.draws))

    def _advance(
        self, state: RecursionState, batch: Batch, for_var: Draws, for_es: Draws
    ) -> RecursionState:
        """One step, with draws of their own for each of the two recursions."""
        var, es = state.chain.params
        tail, before = self.level.tail(var.dtype), _Sums(*state._sums.value)
        losses, es_losses = for_var.losses.astype(var.dtype), for_es.losses.astype(var.dtype)
        weights, es_weights = (1 if d.weights is None else d.weights for d in (for_var, for_es))

        # Written so that a NaN loss reaches the iterates.
        hit = jnp.where(jnp.isnan(losses), losses, (losses > var).astype(var.dtype))
        es_hit = es_weights * (es_losses > var).astype(var.dtype)
        rise = self._apply_psi(es_losses) - self._apply_psi(var)
        excess = jnp.where(es_losses <= var, 0, es_weights * rise)
        # The density at the VaR is counted in a window that shrinks as the tail fills.
        window = ratio(before.gap, before.mass) * jnp.minimum(before.hits ** (-1 / 3), 0.5)
        near = (jnp.abs(losses - var) < window).astype(var.dtype)
        one = jnp.ones_like(losses)
        terms = _Sums(
            draws=one,
            hits=hit,
            mass=weights * hit,
            square_mass=(weights * hit) ** 2,
            es_mass=es_hit,
            es_square_mass=es_hit**2,
            excess=excess,
            square=excess**2,
            plain_square=jnp.where(es_losses <= var, 0, excess * rise),
            target=self._apply_psi(var) + excess / tail,
            gap=jnp.where(losses > var, weights * (losses - var), 0),
            in_window=weights * near,
            window=2 * window * one,
        )
        means = batch.mean(jnp.stack(terms, axis=1))
        mean = _Sums(*means)
        chain = self.chain.move(state.chain, (1 - mean.mass / tail, es - mean.target))
        if self.es_at_new_var:
            new = chain.params[0]
            beyond = es_weights * (self._apply_psi(es_losses) - self._apply_psi(new))
            target = (
                self._apply_psi(new) + batch.mean(jnp.where(es_losses <= new, 0, beyond)) / tail
            )
            chain = self.chain.move(state.chain, (1 - mean.mass / tail, es - target))

        count = batch.count.astype(var.dtype)
        counts = chain.averaged_steps > 0
        spread = (chain.params[0] - state.chain.average[0]) * (chain.params[0] - chain.average[0])
        return RecursionState(
            alpha=state.alpha,
            chain=chain,
            draws=state.draws.add(count),
            _sums=state._sums.add(jnp.where(counts, count * means, 0)),
            _wander=state._wander + spread,
            _largest=jnp.maximum(
                state._largest, jnp.max(jnp.where(batch.valid & counts, jnp.abs(excess), 0))
            ),
        )

    def record(self, state: RecursionState) -> TailEstimate:
        """The estimate so far."""
        sums = _Sums(*state._sums.value)
        n, tail = sums.draws, self.level.tail(sums.draws.dtype)
        last, mean = state.chain.params, state.chain.average
        var = last[0] if self.average == "none" else mean[0]
        es = mean[1] if self.average == "both" else last[1]

        efficient, density = self._efficient(state)
        var_stderr = jnp.sqrt(jnp.maximum(sums.square_mass - sums.mass**2 / n, 0)) / n / density
        es_stderr = jnp.sqrt(jnp.maximum(sums.square - sums.excess**2 / n, 0)) / n / tail
        drift, var_gap, es_gap = (
            jnp.abs(efficient[0] - mean[0]),
            var - efficient[0],
            es - efficient[1],
        )
        if self.average == "none":
            var_stderr, var_gap = jnp.hypot(var_stderr, var_gap), jnp.zeros_like(var)
        if self.average != "both":
            es_stderr, es_gap = jnp.hypot(es_stderr, es_gap), sums.target / n - efficient[1]
        settled = (jnp.abs(var_gap) <= var_stderr) & (jnp.abs(es_gap) <= es_stderr)
        settled &= drift <= 3 * var_stderr
        settled &= _es_draws_fill_the_tail(sums)

        status = first_fault(
            (jnp.isinf(state._largest), Status.INFINITE_LOSS),
            (jnp.isnan(last[0] + last[1]), Status.NAN_LOSS),
            (
                (sums.hits < LEAST_TAIL_DRAWS) & (n * tail < 2 * LEAST_TAIL_DRAWS),
                Status.FEW_TAIL_DRAWS,
            ),
            (~settled | ~jnp.isfinite(var_stderr), Status.NOT_CONVERGED),
            (is_owed_to_one_draw(state._largest**2 / sums.square), Status.HEAVY_TAIL),
        )
        reach = var_stderr * np.array([FAR, NEAR, NEAR, FAR], var.dtype)
        figures = Figures(var, es, var_stderr, es_stderr, reach, jnp.zeros_like(var), status)
        return estimate_from(figures, self.level, state.draws.value)

    def glance(self, state: RecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        var, es = state.chain.params if self.average == "none" else state.chain.average
        return {"VaR": var, "ES": es}

    def _efficient(self, state: RecursionState) -> tuple[Array, Array]:
        """(VaR, ES) as sorting the same draws would give them, to first order; and the density."""
        sums = _Sums(*state._sums.value)
        n, tail = sums.draws, self.level.tail(sums.draws.dtype)
        density = sums.in_window / sums.window
        shift = (sums.mass / n - tail) / density
        wander = state._wander / state.chain.averaged_steps.astype(n.dtype)
        # The ES is a minimum over the threshold, so any other threshold raises it.
        raised = ratio(jnp.abs(sums.excess), sums.gap) * density * (wander + shift**2) / (2 * tail)
        return jnp.stack([state.chain.average[0] + shift, sums.target / n - raised]), density

    def _gains(self, state: RecursionState) -> tuple[Array, Array, Array]:
        """The effective draws beyond the VaR, and the factor by which each variance fell.

        A shift that has run away leaves only tiny weights, whose variance says nothing: NaN.
        """
        sums = _Sums(*state._sums.value)

        def gain(total: Array, plain_square: Array, square: Array) -> Array:
            return (plain_square - total**2 / sums.draws) / (square - total**2 / sums.draws)

        effective = sums.mass**2 / sums.square_mass
        due = sums.draws * self.level.tail(sums.draws.dtype)
        holds = (effective >= LEAST_TAIL_DRAWS) & (sums.mass >= due / 2)
        es_holds = holds & _es_draws_fill_the_tail(sums)
        return (
            effective,
            jnp.where(holds, gain(sums.mass, sums.mass, sums.square_mass), jnp.nan),
            jnp.where(es_holds, gain(sums.excess, sums.plain_square, sums.square), jnp.nan),
        )

    def _traced(self, dtype: jnp.dtype) -> Self:
        """With the step sizes and `psi` as they are just now, for losses of this type."""
        psi = self.psi
        if psi is not None:
            psi = traced_scalar("psi", psi, jax.ShapeDtypeStruct((), dtype))
        parts = self.chain._with_steps_traced(), psi
        return eqx.tree_at(lambda x: (x.chain, x.psi), self, parts, is_leaf=lambda x: x is None)

    def _apply_psi(self, losses: Array) -> Array:
        if self.psi is None:
            return losses
        return jax.vmap(self.psi)(losses.ravel()).reshape(losses.shape).astype(losses.dtype)


def _es_draws_fill_the_tail(sums: _Sums) -> Array:
    """A shift past the tail gives a wrong ES with a tight error bar, and misses the tail's mass."""
    error = jnp.sqrt(sums.es_square_mass + sums.square_mass)
    agrees = jnp.abs(sums.es_mass - sums.mass) <= 4 * error
    return agrees & (sums.es_mass**2 >= LEAST_TAIL_DRAWS * sums.es_square_mass)
