"""Interest rate swaps in several currencies: the dynamic initial margin case."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from jaxrisk._core import TableLike, as_count, as_floats, as_key, is_traced
from jaxrisk._model import Model
from jaxrisk.learn import as_table, host_generator
from jaxrisk.noise import Normal

# The years between two dates, the dates between two resets, and every short rate at date 0.
_STEP = 0.1
_STEPS_A_PERIOD = 2
_PERIOD = _STEPS_A_PERIOD * _STEP
_FIRST_RATE = 0.01
# Bonds are series in duration * (mean rate - rate). Within this reach they are off by under 1e-6.
_TERMS = 12
_REACH = 1.5
# `paths` keeps the states of one date in this many, and makes the others again.
_DATES_BETWEEN_CHECKPOINTS = 10


class SwapBook(eqx.Module):
    """Section 7 of Barrera et al. (2022): par swaps under Vasicek rates and lognormal currencies.

    Dates are 0.1 years apart and are numbered from 0. Swaps reset at every second one. A state is
    the short rates, the exchange rates into currency 0, and the short rates at the last reset. A
    loss is the discounted rise of the book's value over one step, with the coupons paid in it.

    Args:
        reversion, mean_rate, rate_volatility: One number for each economy.
        exchange_volatility: One for each economy but the first.
        currencies, resets, notionals: One for each swap. A positive notional pays the fixed rate.

    >>> book = cases.SwapBook.draw(jax.random.key(0), economies=2, swaps=5, most_resets=6)
    >>> states, losses = book.paths(jax.random.key(1), 100)(3)
    >>> len(book.times), states.shape
    (12, (100, 5))
    """

    reversion: Array
    mean_rate: Array
    rate_volatility: Array
    exchange_volatility: Array
    # By period and currency: the notional that floats, and the known flow at the period's end.
    _floating: Array
    _flows: Array

    def __init__(
        self,
        reversion: npt.ArrayLike,
        mean_rate: npt.ArrayLike,
        rate_volatility: npt.ArrayLike,
        exchange_volatility: npt.ArrayLike,
        currencies: npt.ArrayLike,
        resets: npt.ArrayLike,
        notionals: npt.ArrayLike,
    ) -> None:
        economies, swaps = np.size(reversion), np.size(notionals)
        reversion = _vector("reversion", reversion, economies)
        if not (economies and swaps and np.all(reversion > 0)):
            raise ValueError("A book needs a swap, an economy, and a positive `reversion` in each.")
        mean_rate = _vector("mean_rate", mean_rate, economies)
        rate_volatility = _vector("rate_volatility", rate_volatility, economies)
        exchange_volatility = _vector("exchange_volatility", exchange_volatility, economies - 1)
        currencies = _vector("currencies", currencies, swaps)
        currencies = [as_count("currencies", c, least=0, most=economies - 1) for c in currencies]
        resets = [
            as_count("resets", count, most=1000) for count in _vector("resets", resets, swaps)
        ]
        notionals = _vector("notionals", notionals, swaps)

        ends = _PERIOD * np.arange(1, max(resets) + 1)[:, None]
        at_mean, duration = _bond(np, ends, reversion, mean_rate, rate_volatility)
        deviation = np.abs(rate_volatility) * np.sqrt(np.minimum(ends[-1], 0.5 / reversion))
        if np.any(duration[-1] * (np.abs(mean_rate - _FIRST_RATE) + 6 * deviation) > _REACH):
            raise ValueError(
                "These rates stray too far from their means for the book's bond prices to hold. "
                "Lower `rate_volatility` or `resets`, or raise `reversion`."
            )
        bonds = at_mean * np.exp(duration * (mean_rate - _FIRST_RATE))
        floating, flows = np.zeros_like(bonds), np.zeros_like(bonds)
        for currency, count, notional in zip(currencies, resets, notionals, strict=True):
            own = bonds[:count, currency]
            floating[:count, currency] += notional
            flows[:count, currency] -= notional * (1 - own[-1]) / own.sum()
            flows[count - 1, currency] -= notional
        self.reversion, self.mean_rate = jnp.asarray(reversion), jnp.asarray(mean_rate)
        self.rate_volatility = jnp.asarray(rate_volatility)
        self.exchange_volatility = jnp.asarray(exchange_volatility)
        self._floating, self._flows = jnp.asarray(floating), jnp.asarray(flows)

    @classmethod
    def draw(
        cls, key: PRNGKeyArray, economies: int = 10, swaps: int = 100, most_resets: int = 50
    ) -> Self:
        """A random book, by the laws in the authors' notebook. One swap runs to the last date."""
        economies, swaps = as_count("economies", economies), as_count("swaps", swaps)
        most_resets = as_count("most_resets", most_resets, most=1000)
        rng = host_generator(as_key(key))
        resets = rng.integers(min(6, most_resets), most_resets + 1, swaps)
        resets[0] = most_resets
        return cls(
            reversion=rng.normal(0.4, 0.03, economies),
            mean_rate=rng.normal(0.03, 0.001, economies),
            rate_volatility=np.abs(rng.normal(0.0025, 0.00025, economies)),
            exchange_volatility=np.abs(rng.normal(0.25, 0.025, economies - 1)),
            currencies=rng.integers(economies, size=swaps),
            resets=resets,
            notionals=1e4 * rng.choice([-1, 1], swaps) * rng.integers(1, 11, swaps),
        )

    @property
    def times(self) -> np.ndarray:
        """The time of each date, in years. The last swap ends one step after the last."""
        return np.round(_STEP * np.arange(_STEPS_A_PERIOD * len(self._flows)), 9)

    def model_at(self, date: int | Array, state: TableLike) -> Model:
        """The loss over the step from one state, for `conditional_var_es`.

        A traced `date` that the book does not have gives NaN.
        """
        date, state = self._date(date), self._states("state", state, axes=1)
        return Model(lambda draw: self._step(date, state, draw)[1], self._shocks())

    def advance(
        self, key: PRNGKeyArray, date: int | Array, states: TableLike
    ) -> tuple[Array, Array]:
        """For each row of `states`, a state at the next date and the loss on the way there."""
        return self._advance(as_key(key), self._date(date), self._states("states", states, axes=2))

    def paths(self, key: PRNGKeyArray, n: int) -> Callable[[int], tuple[Array, Array]]:
        """`n` paths, as a function from a date to their states and losses there.

        It holds every tenth date, and makes the others again when they are asked for.
        """
        rates = np.full(len(self.reversion), _FIRST_RATE, self.reversion.dtype)
        first = np.concatenate([rates, np.ones_like(rates[1:]), rates])
        checkpoints = {0: jax.device_put(np.tile(first, (as_count("n", n), 1)))}

        def rows_at(date: int) -> tuple[Array, Array]:
            date = as_count("date", date, least=0, most=len(self.times) - 1)
            known = max(kept for kept in checkpoints if kept <= date)
            states = checkpoints[known]
            for passed in range(known, date):
                states, _ = jax.block_until_ready(self.advance(key, passed, states))
                if (passed + 1) % _DATES_BETWEEN_CHECKPOINTS == 0 and not is_traced(states):
                    checkpoints[passed + 1] = states
            return states, self.advance(key, date, states)[1]

        return rows_at

    @eqx.filter_jit
    def _advance(self, key: PRNGKeyArray, date: Array, states: Array) -> tuple[Array, Array]:
        shocks = self._shocks().sample(jax.random.fold_in(key, date), (len(states),))
        return jax.vmap(lambda *row: self._step(date, *row))(states, shocks)

    def _shocks(self) -> Normal:
        return Normal((2 * len(self.reversion) - 1,), dtype=self.reversion.dtype)

    def _step(self, date: Array, state: Array, shocks: Array) -> tuple[Array, Array]:
        """Rates move by their exact law. Their integrals over the step are trapezoids."""
        count = len(self.reversion)
        rates, exchange, fixings = jnp.split(state, [count, 2 * count - 1])
        decay = jnp.exp(-self.reversion * _STEP)
        deviation = self.rate_volatility * jnp.sqrt((1 - decay**2) / (2 * self.reversion))
        later = self.mean_rate + decay * (rates - self.mean_rate) + deviation * shocks[:count]
        interest = _STEP * (rates + later) / 2
        swing = self.exchange_volatility * _STEP**0.5
        moved = exchange * jnp.exp(
            interest[0] - interest[1:] + swing * (shocks[count:] - swing / 2)
        )

        def at_home(values: Array, exchange: Array) -> Array:
            return values[0] + jnp.sum(values[1:] * exchange)

        period = date // _STEPS_A_PERIOD
        before = at_home(self._values(period, date, rates, fixings), exchange)
        after = at_home(self._values(period, date + 1, later, fixings), moved)
        fixings = jnp.where((date + 1) % _STEPS_A_PERIOD == 0, later, fixings)
        exists = (date >= 0) & (date < len(self.times))
        loss = jnp.where(exists, jnp.exp(-interest[0]) * after - before, jnp.nan)
        return jnp.concatenate([later, moved, fixings]), loss

    def _values(self, period: Array, date: Array, rates: Array, fixings: Array) -> Array:
        """In each currency, the value at `date` of all that is paid from the end of `period` on."""
        dtype, market = rates.dtype, (self.reversion, self.mean_rate, self.rate_volatility)
        periods = jnp.arange(len(self._flows), dtype=jnp.int32)[:, None]
        left = _STEP * jnp.maximum(_STEPS_A_PERIOD * (periods + 1) - date, 0).astype(dtype)
        at_mean, duration = _bond(jnp, left, *market)
        gap = self.mean_rate - rates
        # As a series in the gap, the sum over the payments is done once for all the draws.
        powers = np.arange(_TERMS, dtype=dtype)[:, None, None]
        terms = duration[None] ** powers / special.factorial(powers).astype(dtype)
        series = jnp.sum(terms * jnp.where(periods >= period, self._flows * at_mean, 0)[None], 1)
        known = series[-1]
        for term in range(_TERMS - 2, -1, -1):
            known = known * gap + series[term]
        # The floating leg is worth its notional, grown at the last fixing, at the period's end.
        fixed_at_mean, fixed_duration = _bond(jnp, _PERIOD, *market)
        growth = jnp.exp(duration[period] * gap - fixed_duration * (self.mean_rate - fixings))
        return known + self._floating[period] * at_mean[period] / fixed_at_mean * growth

    def _date(self, date: Any) -> Array:
        if not is_traced(date):
            date = np.int32(as_count("date", date, least=0, most=len(self.times) - 1))
        elif not jnp.issubdtype(date.dtype, jnp.integer):
            raise TypeError(f"`date` must be an index into `times`, got a {date.dtype}.")
        return jnp.asarray(date, jnp.int32)

    def _states(self, name: str, value: TableLike, axes: int) -> Array:
        states, columns = as_floats(name, value), 3 * len(self.reversion) - 1
        if states.ndim != axes or states.shape[-1] != columns:
            shape = f"({columns},)" if axes == 1 else f"(rows, {columns})"
            raise ValueError(f"`{name}` must have shape {shape}, got {states.shape}.")
        return states.astype(self.reversion.dtype)


def _bond(
    xp: ModuleType, years: Any, reversion: Any, mean_rate: Any, volatility: Any
) -> tuple[Any, Any]:
    """A zero-coupon bond is worth `at_mean * exp(duration * (mean_rate - rate))`."""
    reversion, mean_rate, volatility, years = xp.broadcast_arrays(
        reversion, mean_rate, volatility, years
    )
    duration = -xp.expm1(-reversion * years) / reversion
    variance = (volatility / reversion) ** 2 * (years - duration - reversion * duration**2 / 2)
    return xp.exp(variance / 2 - mean_rate * years), duration


def _vector(name: str, value: TableLike, size: int) -> np.ndarray:
    vector = as_table(name, value).astype(float)
    if vector.shape != (size,):
        raise ValueError(f"`{name}` must have shape ({size},), got {vector.shape}.")
    return vector
