"""The four portfolios of Bardou, Frikha and Pagès (2008).

The paper leaves some parameters of the second and the third open. Those marked as ours are choices,
so the figures differ from its tables.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array
from scipy import integrate, optimize, stats

from jaxrisk._model import Model
from jaxrisk.noise import Normal, NormalInverseGaussian


class ShortPut(eqx.Module):
    """The loss (strike - S_T)+ - exp(rate T) premium, with S_T lognormal.

    The default premium is the Black-Scholes price at the other defaults.

    Attributes:
        spot: The stock's price today.
        strike: That of the put.
        volatility: That of the stock, a year.
        rate: The interest rate, which is also the stock's drift.
        maturity: T, in years.
        premium: What the put was sold for.

    >>> print("{:.1f} {:.1f}".format(*cases.ShortPut().exact(0.95)))
    24.6 30.4
    """

    spot: float | Array = 100.0
    strike: float | Array = 110.0
    volatility: float | Array = 0.2
    rate: float | Array = 0.05
    maturity: float | Array = 1.0
    premium: float | Array = 10.675325

    def __call__(self, x: Array) -> Array:
        width = self.volatility * self.maturity**0.5
        growth = jnp.exp(self.rate * self.maturity)
        price = self.spot * growth * jnp.exp(width * x - width**2 / 2)
        return jnp.maximum(self.strike - price, 0) - growth * self.premium

    def model(self) -> Model:
        """The loss, on one standard normal."""
        return Model(self, Normal())

    def exact(self, alpha: float | Array) -> tuple[Array, Array]:
        """VaR and ES in closed form. They are differentiable."""
        tail = jnp.asarray(1 - alpha)
        width = self.volatility * self.maturity**0.5
        growth = jnp.exp(self.rate * self.maturity)
        at_strike = jnp.log(self.strike / (self.spot * growth)) / width + width / 2
        edge = jnp.minimum(ndtri(tail), at_strike)
        payoff = self.strike * ndtr(edge) - self.spot * growth * ndtr(edge - width)
        return self(ndtri(tail)), payoff / tail - growth * self.premium


class OptionBook(eqx.Module):
    """Ten short calls and ten short puts on each of five independent stocks, held to expiry.

    It loses on both sides of each stock. The spot and the strikes are ours.

    Attributes:
        spot: Each stock's price today.
        call_strike, put_strike: The strikes, which are the same for each stock.
        volatility: That of each stock, a year.
        rate: The interest rate, which is also the stocks' drift.
        maturity: The time to expiry, in years.

    >>> print(f"{var_es(cases.OptionBook().model(), 0.95, key=jax.random.key(0)).es:.1e}")
    3.0e+02
    """

    spot: float | Array = 100.0
    call_strike: float | Array = 105.0
    put_strike: float | Array = 95.0
    volatility: float | Array = 0.2
    rate: float | Array = 0.05
    maturity: float | Array = 0.25

    def __call__(self, x: Array) -> Array:
        width = self.volatility * self.maturity**0.5
        forward = self.spot * jnp.exp(self.rate * self.maturity)
        price = forward * jnp.exp(width * x - width**2 / 2)
        payoff = jnp.maximum(price - self.call_strike, 0) + jnp.maximum(self.put_strike - price, 0)
        call = _expected_excess(forward, self.call_strike, width)
        put = _expected_excess(self.put_strike, forward, width)
        return 10 * jnp.sum(payoff - call - put)

    def model(self) -> Model:
        """The loss, on a standard normal for each stock."""
        return Model(self, Normal(5))


class SparkSpread(eqx.Module):
    """A month of a power plant's daily output sold short, and hedged with calls on electricity.

    Log prices of electricity and gas revert to where they start. A draw is 30 days by 2 drivers.
    The volatilities and the reversion are ours. The plant's premium is Kirk's approximation.

    Attributes:
        electricity, gas: Today's prices.
        heat_rate: The units of gas that make one of electricity.
        running_cost: The other costs of one unit of electricity.
        strike: That of the calls.
        correlation: That of the two drivers.
        electricity_volatility, gas_volatility: Those of the log prices, a year.
        reversion: The speed at which the log prices revert, a year.
        rate: The interest rate.

    >>> cases.SparkSpread().model().sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    electricity: float | Array = 40.0
    gas: float | Array = 3.0
    heat_rate: float | Array = 10.0
    running_cost: float | Array = 5.0
    strike: float | Array = 60.0
    correlation: float | Array = 0.4
    electricity_volatility: float | Array = 1.0
    gas_volatility: float | Array = 0.5
    reversion: float | Array = 12.0
    rate: float | Array = 0.05

    def __call__(self, x: Array) -> Array:
        days = jnp.arange(1, len(x) + 1, dtype=x.dtype)
        fade = jnp.exp(-self.reversion / 365)
        lag = days[:, None] - days[None]
        daily = jnp.sqrt((1 - fade**2) / (2 * self.reversion))
        memory = jnp.where(lag >= 0, daily * fade ** jnp.maximum(lag, 0), 0)
        own, other = jnp.dot(memory, x, precision="highest").T
        mixed = self.correlation * own + jnp.sqrt(1 - self.correlation**2) * other
        spread = jnp.sqrt(jnp.sum(memory**2, axis=1))
        power_width, gas_width = self.electricity_volatility * spread, self.gas_volatility * spread

        power = self.electricity * jnp.exp(self.electricity_volatility * own)
        cost = self.heat_rate * self.gas * jnp.exp(self.gas_volatility * mixed) + self.running_cost
        payoff = jnp.maximum(power - cost, 0) - jnp.maximum(power - self.strike, 0)

        mean_power = self.electricity * jnp.exp(power_width**2 / 2)
        mean_fuel = self.heat_rate * self.gas * jnp.exp(gas_width**2 / 2)
        mean_cost = mean_fuel + self.running_cost
        cost_width = gas_width * mean_fuel / mean_cost
        width = jnp.sqrt(
            power_width**2 + cost_width * (cost_width - 2 * self.correlation * power_width)
        )
        premium = _expected_excess(mean_power, mean_cost, width)
        premium -= _expected_excess(mean_power, self.strike, power_width)
        return jnp.sum(jnp.exp(self.rate * (len(x) - days) / 365) * (payoff - premium))

    def model(self) -> Model:
        """The loss, on standard normals by day and driver."""
        return Model(self, Normal((30, 2)))


class NigCall(eqx.Module):
    """The loss 50 (exp(X) - strike)+ - exp(rate) premium, with X normal inverse Gaussian.

    Its variance is infinite, so plain draws give no valid error bar for ES.

    Attributes:
        strike: That of the call.
        premium: What the 50 calls were sold for.
        rate: The interest rate.
        steepness, asymmetry, scale, loc: Those of X, as in `noise.NormalInverseGaussian`.

    >>> print("{:.0f} {:.0f}".format(*cases.NigCall().exact(0.95)))
    88 214
    """

    strike: float | Array = 0.6
    premium: float | Array = 42.0
    rate: float | Array = 0.05
    steepness: float | Array = 2.0
    asymmetry: float | Array = 0.2
    scale: float | Array = 0.8
    loc: float | Array = 0.04

    def __call__(self, x: Array) -> Array:
        return 50 * jnp.maximum(jnp.exp(x) - self.strike, 0) - jnp.exp(self.rate) * self.premium

    def model(self) -> Model:
        """The loss, on one draw of X."""
        law = NormalInverseGaussian(
            steepness=self.steepness, asymmetry=self.asymmetry, scale=self.scale, loc=self.loc
        )
        return Model(self, law)

    def exact(self, alpha: float) -> tuple[float, float]:
        """VaR and ES at one level, by quadrature on SciPy's density."""
        strike, scale = float(self.strike), float(self.scale)
        shapes = float(self.steepness) * scale, float(self.asymmetry) * scale

        def beyond(edge: float, power: int) -> float:
            """E[exp(power X); X > edge]."""

            def integrand(x: float) -> np.ndarray:
                return np.exp(
                    power * x + stats.norminvgauss.logpdf(x, *shapes, float(self.loc), scale)
                )

            return integrate.quad(integrand, edge, edge + 100, points=[edge + 2, edge + 20])[0]

        root = optimize.root_scalar(lambda x: beyond(x, 0) - (1 - alpha), bracket=(-10, 30)).root
        edge, paid = max(root, math.log(strike)), math.exp(self.rate) * float(self.premium)
        payoff = 50 * (beyond(edge, 1) - strike * beyond(edge, 0))
        return 50 * (math.exp(edge) - strike) - paid, payoff / (1 - alpha) - paid


def _expected_excess(mean: Array | float, strike: Array | float, width: Array | float) -> Array:
    """E[(S - strike)+] for a lognormal S: Black's formula."""
    upper = jnp.log(mean / strike) / width + width / 2
    return mean * ndtr(upper) - strike * ndtr(upper - width)
