"""The best long-only mean return under an ES limit, beside skfolio and CVQP.

On twenty real stocks, all three see the same 2,500 days, and are judged on those and on the 500
that follow. On 200 simulated assets with Student tails, the peers get 20,000 scenarios and we get
the simulator; each answer is judged by the law's closed form. All are told the mean returns.

An answer's merit is its return over the best that can be had at the ES that it really has. How
far that ES lies from the limit is judged apart.
"""

import time

import cvqp
import jax
import numpy as np
import optax
from scipy import optimize, sparse, stats
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction

import jaxrisk
from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import noise

ALPHA, DF, FACTORS = 0.95, 6, 5


def with_jaxrisk(model_at, means, limit, **options):
    best = jaxrisk.minimize_under_es(
        lambda weights: -means @ weights, model_at, np.full(len(means), 1 / len(means)), ALPHA,
        limit=limit, key=jax.random.key(0), projection=optax.projections.projection_simplex,
        **options,
    )  # fmt: skip
    return np.asarray(best.params, float)


def with_skfolio(returns, means, limit):
    problem = MeanRisk(
        ObjectiveFunction.MAXIMIZE_RETURN, RiskMeasure.CVAR, max_cvar=limit, cvar_beta=ALPHA,
        overwrite_expected_return=lambda weights: means @ weights,
    )  # fmt: skip
    return problem.fit(returns).weights_


def with_cvqp(returns, means, limit):
    count = len(means)
    rows = sparse.vstack([np.ones((1, count)), sparse.eye(count)]).tocsr()
    low, high = np.r_[1.0, np.zeros(count)], np.r_[1.0, np.full(count, np.inf)]
    return cvqp.solve(None, -means, -returns, rows, low, high, ALPHA, limit).x


def timed(solvers):
    for name, solver in solvers.items():
        start = time.perf_counter()
        weights = solver()
        yield name, weights, time.perf_counter() - start


def real_stocks(days):
    table = load_sp500_dataset().pct_change().dropna().tail(days + 500).to_numpy()
    seen, later = table[:days], table[days:]
    means, history = seen.mean(0), noise.Resample(seen)
    limit = float(jaxrisk.empirical_var_es(-seen.mean(1), ALPHA).es)

    def ours():
        return with_jaxrisk(lambda w: jaxrisk.Model(lambda day: -w @ day, history), means, limit)

    solvers = {"jaxrisk, first call": ours, "jaxrisk": ours}
    solvers |= {"skfolio": lambda: with_skfolio(seen, means, limit)}
    solvers |= {"CVQP": lambda: with_cvqp(seen, means, limit)}
    print("Twenty stocks: seconds, daily return, ES over the limit, and that on later days")
    for name, weights, seconds in timed(solvers):
        es = [jaxrisk.empirical_var_es(-x @ weights, ALPHA).es / limit for x in (seen, later)]
        print(f"  {name:20} {seconds:6.2f} {means @ weights:8.4%} {es[0]:6.3f} {es[1]:6.3f}")


def simulated(assets, scenarios):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.06, (assets, FACTORS)) + 0.15 * np.eye(FACTORS)[0]
    own = rng.uniform(0.1, 0.35, assets)
    means = 0.02 + 0.3 * loadings[:, 0] + rng.normal(0, 0.015, assets)
    covariance, edge = loadings @ loadings.T + np.diag(own**2), stats.t.ppf(ALPHA, DF)
    factor = stats.t.pdf(edge, DF) * (DF + edge**2) / (DF - 1) / (1 - ALPHA)

    def es(weights):
        return factor * np.sqrt(weights @ covariance @ weights) - means @ weights

    def best_return(limit):
        def room(weights):
            return -factor * covariance @ weights / np.sqrt(weights @ covariance @ weights) + means

        constraints = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: limit - es(w), "jac": room},
        ]
        return -optimize.minimize(
            lambda w: (-means @ w, -means), np.full(assets, 1 / assets), jac=True, tol=1e-10,
            bounds=[(0, 1)] * assets, constraints=constraints, options={"maxiter": 1000},
        ).fun  # fmt: skip

    def model_at(weights):
        def loss(x):
            common, specific, mixing = x
            return (
                weights @ loadings @ common + (weights * own) @ specific
            ) / mixing**0.5 - weights @ means

        mixing = noise.Gamma(concentration=DF / 2, rate=DF / 2)
        return jaxrisk.Model(loss, (noise.Normal(FACTORS), noise.Normal(assets), mixing))

    shocks = rng.multivariate_normal(np.zeros(assets), covariance, scenarios)
    returns = means + shocks / np.sqrt(rng.gamma(DF / 2, 2 / DF, (scenarios, 1)))
    limit = 0.8 * es(np.full(assets, 1 / assets))

    def ours():
        return with_jaxrisk(model_at, means, limit, rtol=0.01)

    solvers = {"jaxrisk, first call": ours, "jaxrisk": ours}
    solvers |= {"skfolio": lambda: with_skfolio(returns, means, limit)}
    solvers |= {"CVQP": lambda: with_cvqp(returns, means, limit)}
    print(f"{assets} assets: seconds, merit, and ES over the limit")
    times, merits, misses = {}, {}, {}
    for name, weights, times[name] in timed(solvers):
        merits[name] = means @ weights / best_return(es(weights))
        misses[name] = abs(es(weights) / limit - 1)
        print(f"  {name:20} {times[name]:6.2f} {merits[name]:7.4f} {es(weights) / limit:7.4f}")
    verdict("our merit over skfolio's", merits["jaxrisk"] / merits["skfolio"], least=1)
    verdict("our miss of the limit over skfolio's", misses["jaxrisk"] / misses["skfolio"], most=1)
    verdict(
        "our first call over skfolio", times["jaxrisk, first call"] / times["skfolio"], most=0.1
    )
    verdict("our second call over CVQP", times["jaxrisk"] / times["CVQP"], most=1)
    return merits


def main(days=2500, assets=200, scenarios=20_000):
    print_machine()
    if days:
        real_stocks(days)
    return simulated(assets, scenarios)


if __name__ == "__main__":
    main()
