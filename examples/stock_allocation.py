"""Cash against a day's losses on US stocks, with and without a charge for losing together.

The prices are the S&P 500 sample that skfolio ships: install the `data` extra.
"""

import jax
import jax.numpy as jnp
from skfolio.datasets import load_sp500_dataset

from jaxrisk import Model, noise, plot, systemic


def main(n=2**20, days=2500, stocks=20):
    returns = load_sp500_dataset().pct_change().dropna().iloc[-days:, :stocks]
    # A position of 100 in each stock.
    losses = -100 * returns
    model = Model(jnp.asarray, noise.Resample(losses))

    estimates = {
        name: systemic.shortfall_allocation(
            model, systemic.QuadraticLoss(weight), key=jax.random.key(0), n=n
        ).check()
        for name, weight in (("each alone", 0.0), ("together", 1.0))
    }
    for name, estimate in estimates.items():
        most = losses.columns[int(estimate.allocation.argmax())]
        print(f"{name}: {estimate.risk:.2f} ± {estimate.risk_stderr:.2f}, the most for {most}")
    plot.allocation(estimates, names=losses.columns).figure.savefig("stock_allocation.png")
    return losses.to_numpy(), estimates


if __name__ == "__main__":
    main()
