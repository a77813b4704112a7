"""The clearing house of Barrera et al. (2018), section 5.3.

That paper prints no parameters. These are from the study of Armenti and Crépey that it builds on.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._model import Model
from jaxrisk.nested import NestedModel
from jaxrisk.noise import Exponential, Normal, Uniform

# Each member's position in the swap, and the first of the five nested groups that it belongs to.
_POSITIONS = (-9.2, 1.8, 4.6, -1.0, 6.8, -0.8, 13.8, -8.8, -7.2)
_FIRST_GROUPS = (4, 4, 4, 4, 3, 2, 2, 2, 1)
# Each member's own shock and then each group's, before and after `_SWITCH` years.
_INTENSITIES = (
    (0.00535751, 0.00313574), (0.00714886, 0.00216609), (0.00858089, 0.0),
    (0.0067907, 0.01187502), (0.00832425, 0.0047459), (0.00795383, 0.01045393),
    (0.0195274, 0.02429113), (0.06140538, 0.01950418), (0.13875825, 0.01154767),
    (0.058, 0.015925), (0.0053745, 0.0050889), (0.0006145, 0.0086692),
    (0.00020165, 0.000093372), (0.0016207, 0.0076647),
)  # fmt: skip
_SWITCH = 3.0
_MEMBERS = len(_POSITIONS)
# Whether a member (row) falls to a shock (column): its own, its first group's or a higher one's.
_FALLS_TO = np.hstack(
    [np.eye(_MEMBERS, dtype=bool), np.arange(1, 6)[None] >= np.array(_FIRST_GROUPS)[:, None]]
)
_QUARTERS = 20


class Market(NamedTuple):
    """The rate without its drift, as a multiple of its start, and which members are alive."""

    spot: Array
    alive: Array


class ClearingHouse(eqx.Module):
    """Nine members clear a five-year quarterly swap on a lognormal rate, and default by shocks.

    A default costs the move of the member's position over the `liquidation` time, beyond its
    initial margin. Figures are in basis points of a leg. The methods that take `(t, market)` are
    arguments for `capital.risk_margin`.

    Attributes:
        volatility, drift: Those of the lognormal rate, a year.
        rate: The interest rate that discounts.
        liquidation: The time to close a defaulted position, in years.
        margin_level: The confidence level of the initial margin.
        booking_delay: The time from a default to the booking of its loss. In the paper it is the
            liquidation time. The state at a date is the market of that much earlier.

    >>> house = cases.ClearingHouse()
    >>> print(f"{house.cva(0.0, house.state_at(jax.random.key(0), 0.0)):.1f}")
    102.4
    """

    volatility: float | Array = 0.2
    drift: float | Array = 0.12
    rate: float | Array = 0.02
    liquidation: float | Array = 5 / 360
    margin_level: float | Array = 0.85
    booking_delay: float | Array = 0.0
    maturity: ClassVar[float] = _QUARTERS / 4

    def state_at(self, key: PRNGKeyArray, t: float | Array) -> Market:
        """The market at `t`, up to maturity. One key gives one path over the coupon dates."""
        t = self._seen_at(t)
        spot_key, shock_key = jax.random.split(key)
        steps = jnp.sqrt(jnp.clip(t - _fixings(), 0, 0.25))
        brownian = jnp.sum(steps * Normal(_QUARTERS).sample(spot_key))
        defaults = _default_times(0.0, Exponential((len(_INTENSITIES), 1)).sample(shock_key))
        return Market(self._growth(t, brownian), defaults[:, 0] > t)

    def discount(self, t: float | Array, market: Market | None = None) -> Array:
        """The discount factor from `t` to today."""
        return jnp.exp(-self.rate * t)

    def cva(self, t: float | Array, market: Market) -> Array:
        """The value at `t` of all later default losses, in closed form."""
        return _held_by(market, _Book.of(self).cva_by_member(t))

    def model_at(self, t: float | Array, market: Market, cva_terms: bool | Array = True) -> Model:
        """The loss over the next year: its defaults, and the change of the explicit CVA."""
        book = _Book.of(self)
        now, then = jax.vmap(book.cva_by_member)(t + jnp.arange(2.0))
        present, then = _held_by(market, now), self.discount(1.0) * then

        def loss(year: tuple[Array, Market]) -> Array:
            defaults, later = year
            return defaults + jnp.where(cva_terms, _held_by(later, then) - present, 0)

        return Model(loss, _Year(book, t, market))

    def nested_model_at(self, t: float | Array, market: Market) -> NestedModel:
        """The same loss, with both CVAs left to simulation.

        An inner draw is a later date and the rate then. It pays the rate of default losses there.
        """
        book, inner = _Book.of(self), (Uniform(), Normal())
        return NestedModel(
            lambda year, z: book.cashflow(t + 1, year[1], z),
            _Year(book, t, market),
            inner,
            realised=lambda year: year[0],
            discount=self.discount(1.0),
            present=Model(lambda z: book.cashflow(t, market, z), inner),
        )

    def basis(self, year: tuple[Array, Market]) -> Array:
        """The paper's regressors: the rate a year on, its square, and the survival indicators."""
        spot, alive = year[1]
        return jnp.concatenate([jnp.stack([spot, spot**2]), alive.astype(spot.dtype)])

    def _seen_at(self, t: float | Array) -> Array:
        return jnp.maximum(t - self.booking_delay, 0)

    def _growth(self, time: float | Array, brownian: Array) -> Array:
        return jnp.exp(self.volatility * brownian - self.volatility**2 * time / 2)


class _Book(NamedTuple):
    """What no draw changes.

    Attributes:
        floating: The basis points of a leg that are in each coupon and all later ones.
        margin_ends: The growth of the rate over a liquidation that uses up each member's margin.
        mean_gaps: Each member's mean loss beyond its margin, per unit of `floating`.
    """

    house: ClearingHouse
    floating: Array
    margin_ends: Array
    mean_gaps: Array

    @classmethod
    def of(cls, house: ClearingHouse) -> "_Book":
        growth = house.drift - house.rate
        coupons = jnp.exp(growth * _fixings())
        floating = jnp.append(jax.lax.cumsum(coupons, reverse=True), 0.0) * (1e4 / coupons.sum())
        edge = ndtri(house.margin_level)
        against = -jnp.sign(_positions()) * house.liquidation**0.5
        ends = house._growth(house.liquidation, against * edge)
        gaps = ends * (1 - house.margin_level) - ndtr(house.volatility * against - edge)
        return cls(house, floating, ends, _positions() * gaps)

    def floating_after(self, default: Array) -> Array:
        """The coupons that are not yet fixed when a default has been liquidated."""
        first = jnp.ceil(4 * (default + self.house.liquidation))
        return self.floating[jnp.minimum(first, _QUARTERS).astype(int)]

    def cva_by_member(self, t: float | Array) -> Array:
        start = self.house._seen_at(t)
        last_defaults = jnp.maximum(_fixings() - self.house.liquidation, start)
        early, late = _member_intensities()[:, :, None]
        chances = -jnp.expm1(-_hazard(early, late, start, last_defaults[None]))
        exposures = jnp.sum(chances * -jnp.diff(self.floating)[None], 1)
        return self.mean_gaps * exposures / self.house.discount(t)

    def cashflow(self, t: float | Array, market: Market, z: tuple[Array, Array]) -> Array:
        start = self.house._seen_at(t)
        span = jnp.maximum(self.house.maturity - start, 0)
        wait, (early, late) = span * z[0], _member_intensities()
        date = start + wait
        densities = jnp.where(date < _SWITCH, early, late) * jnp.exp(
            -_hazard(early, late, start, date)
        )
        growth = self.house._growth(wait, jnp.sqrt(wait) * z[1])
        gaps = _held_by(market, densities * self.mean_gaps)
        return span * gaps * growth * self.floating_after(date) / self.house.discount(t)


class _Year(eqx.Module):
    """A noise: the default losses of the year from `t`, valued at `t`, and the market after it."""

    book: _Book
    t: float | Array
    market: Market

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> tuple[Array, Market]:
        # Draws run along the last axis, which a CPU vectorises.
        house, size = self.book.house, int(np.prod(sample_shape))
        start = house._seen_at(self.t)
        length = house._seen_at(self.t + 1) - start
        shock_key, path_key = jax.random.split(key)
        waits = _default_times(start, Exponential((len(_INTENSITIES), size)).sample(shock_key))
        waits = jnp.minimum(waits - start, length)
        alive = self.market.alive[:, None]
        times = jnp.concatenate([waits, waits + house.liquidation, jnp.full((1, size), length)])
        spots = self.market.spot * house._growth(times, _brownian(path_key, times))
        before, after = spots[:_MEMBERS], spots[_MEMBERS:-1]
        gaps = _positions()[:, None] * (before * self.book.margin_ends[:, None] - after)
        losses = self.book.floating_after(start + waits) * jnp.maximum(gaps, 0)
        total = jnp.sum(jnp.where(alive & (waits < length), losses, 0), 0) / house.discount(self.t)
        year = total, Market(spots[-1], (alive & (waits >= length)).T)
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), year)


def _positions() -> Array:
    return jnp.array(_POSITIONS)


def _fixings() -> Array:
    return jnp.arange(_QUARTERS, dtype=float) / 4


def _held_by(market: Market, by_member: Array) -> Array:
    return market.spot * jnp.sum(jnp.where(market.alive, by_member, 0))


def _member_intensities() -> Array:
    return jnp.asarray((_FALLS_TO @ np.array(_INTENSITIES)).T)


def _hazard(early: Array, late: Array, start: float | Array, stop: Array) -> Array:
    before = jnp.minimum(stop, _SWITCH) - jnp.minimum(start, _SWITCH)
    return early * before + late * (stop - start - before)


def _default_times(t: float | Array, exponentials: Array) -> Array:
    """Each member's first shock after `t`, from a row of standard exponentials for each shock."""
    early, late = jnp.maximum(jnp.array(_INTENSITIES), 1e-12).T[:, :, None]
    left = exponentials - early * jnp.maximum(_SWITCH - t, 0)
    shocks = jnp.where(left < 0, t + exponentials / early, jnp.maximum(t, _SWITCH) + left / late)
    return jnp.min(jnp.where(_FALLS_TO.T[:, :, None], shocks[:, None], jnp.inf), 0)


def _brownian(key: PRNGKeyArray, times: Array) -> Array:
    """One Brownian path for each column, at its times, which may tie and need no sorting."""
    other, own = times[:, None], times[None]
    breaks_tie = np.tri(len(times), k=-1, dtype=bool).T[:, :, None]
    previous = jnp.max(jnp.where((other < own) | ((other == own) & breaks_tie), other, 0), 0)
    gaps = times - previous
    steps = jnp.where(gaps > 0, jnp.sqrt(jnp.where(gaps > 0, gaps, 1)), 0)
    steps *= Normal(times.shape).sample(key)
    return jnp.sum(jnp.where(other <= own, steps[:, None], 0), 0)
