"""Next-day VaR and ES of the S&P 500, out of sample, beside GARCH and historical simulation.

The daily prices, 1999 to 2018, come from Yahoo Finance by way of Kevin Sheppard's `arch` package.
Every method sees only past returns. The network and GARCH are fitted once, on the years to 2010.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500

import jaxrisk
from jaxrisk import learn, plot

ALPHA = 0.975
FIRST_TEST_DAY = "2011-01-01"
WINDOW = 250


def states(losses):
    """What is known on the evening before each day."""
    past = losses.shift()
    columns = {}
    for days in (2, 10, 50):
        columns[f"volatility, {days} days"] = (past**2).ewm(halflife=days).mean() ** 0.5
        columns[f"mean loss, {days} days"] = past.ewm(halflife=days).mean()
    return pd.DataFrame(columns | {"last loss": past})


def garch(losses, is_test):
    """GJR-GARCH(1, 1), with the tail of its own past residuals."""
    fit = arch_model(-losses, o=1, dist="t").fit(last_obs=FIRST_TEST_DAY, disp="off")
    variance = fit.forecast(start=0).variance["h.1"].shift().reindex(losses.index)
    mean, volatility = -fit.params["mu"], np.sqrt(variance)
    tail = jaxrisk.empirical_var_es(((losses - mean) / volatility)[~is_test].dropna(), ALPHA)
    return tuple(mean + volatility[is_test] * float(figure) for figure in (tail.var, tail.es))


def historical(losses, is_test):
    windows = np.lib.stride_tricks.sliding_window_view(losses.to_numpy()[:-1], WINDOW)
    tail = jaxrisk.empirical_var_es(windows[-is_test.sum() :], ALPHA, axis=1)
    return tail.var, tail.es


def main(figure="sp500.png", **options):
    losses = -100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    x, is_test = states(losses), losses.index >= FIRST_TEST_DAY
    is_training = ~is_test & (np.arange(len(losses)) >= 50)
    fit = learn.fit_var_es(
        x[is_training], losses[is_training], ALPHA, key=jax.random.key(0), **options
    )
    print(fit)

    y = losses[is_test]
    forecasts = {
        "network": fit.var_es(x[is_test]),
        "GARCH": garch(losses, is_test),
        "historical": historical(losses, is_test),
    }
    # The FZ0 score judges VaR and ES together, and has no units. Lower is better.
    fz0 = {"transform": jnp.zeros_like, "convex": lambda es: -jnp.log(es)}
    scores = {
        name: np.asarray(learn.joint_score(y, *pair, ALPHA, **fz0)) - 1
        for name, pair in forecasts.items()
    }
    for name, pair in forecasts.items():
        gap = scores[name] - scores["network"]
        against = f", {gap.mean():+.3f} +- {gap.std() / len(gap) ** 0.5:.3f} against the network"
        print(f"\n{name}: FZ0 score {scores[name].mean():.3f}{against * (name != 'network')}")
        print(learn.backtest(pair, None, y, ALPHA))

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    plot.bands(fit, x[is_test], y, column="volatility, 10 days", ax=left)
    plot.calibration(fit, x[is_test], y, groups=5, ax=right)
    plt.savefig(figure)
    plt.close()
    return {name: score.mean() for name, score in scores.items()}


if __name__ == "__main__":
    main()
