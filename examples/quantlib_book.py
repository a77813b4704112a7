"""A book of options that QuantLib prices, at 99.9% over ten days. It needs the `quantlib` extra.

The pricer is dear and JAX cannot trace it. jaxrisk draws the market moves, so it can draw most of
them from the tail, and a few thousand revaluations do the work of a million.
"""

import jax
import numpy as np
import QuantLib as ql

import jaxrisk
from jaxrisk import methods, noise

TODAY, SPOT, VOLATILITY = ql.Date(2, 1, 2025), 100.0, 0.25
# The kind, the strike, the months to expiry and the quantity.
BOOK = [(ql.Option.Put, 90, 3, -300), (ql.Option.Put, 100, 6, -100), (ql.Option.Call, 115, 12, 50)]
# The ten-day moves in the logarithms of the spot and of the volatility.
MOVES = noise.MultivariateNormal([[0.05**2, -0.004], [-0.004, 0.12**2]])


def values(moves):
    """The book's value after each row of `moves`. Its objects are built here, in any process."""
    ql.Settings.instance().evaluationDate = TODAY
    spot, volatility, days = ql.SimpleQuote(SPOT), ql.SimpleQuote(VOLATILITY), ql.Actual365Fixed()
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(volatility), days)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(spot),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, days)),
        ql.BlackVolTermStructureHandle(surface),
    )
    book = ql.CompositeInstrument()
    for kind, strike, months, quantity in BOOK:
        exercise = ql.EuropeanExercise(TODAY + ql.Period(months, ql.Months))
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), exercise)
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
        book.add(option, quantity)

    def value(move):
        spot.setValue(SPOT * np.exp(move[0]))
        volatility.setValue(VOLATILITY * np.exp(move[1]))
        return book.NPV()

    return np.array([value(move) for move in moves])


def losses(moves):
    return values(np.zeros((1, 2))) - values(moves)


def main(n=2**14):
    model, key = jaxrisk.Model.from_numpy(losses, MOVES), jax.random.key(0)
    estimate = jaxrisk.var_es(
        model, 0.999, key=key, n=n, method=methods.Importance(), progress=True
    )
    print(estimate)
    return estimate


if __name__ == "__main__":
    main()
