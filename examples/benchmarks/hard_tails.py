"""Importance sampling on tails that no one shift fits, beside OpenTURNS' subset sampling.

The six tails are functions of 100 normals, or of their projections u and v on two directions drawn
at random. Their figures come from quadrature. A gain is the variance on plain draws over that
measured across keys, at equal cost with pilots counted: of the tail's probability for the six, and
of the ES for the two books.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import cases, methods, noise

ENTRIES, ROOT = 100, math.sqrt(2)
AXES = np.linalg.qr(np.random.default_rng(1).standard_normal((ENTRIES, 2)))[0].astype(np.float32)


def in_a_plane(loss):
    return lambda xp, x: loss(xp, x @ AXES[:, 0], x @ AXES[:, 1])


def four_branches(xp, u, v):
    return xp.maximum(abs(u + v) / ROOT - 3 - 0.1 * (u - v) ** 2, abs(u - v) - 7 / ROOT)


# The loss, in NumPy or JAX; 1 - alpha, VaR and ES; and the least gain that is wanted.
TAILS = {
    "an option on an index": (
        in_a_plane(lambda xp, u, v: u + 20 * xp.maximum(v - 4, 0)), 1e-4, 3.75812, 4.58837, 216,
    ),
    "a parabola": (
        in_a_plane(lambda xp, u, v: v + (u - 0.1) ** 2 / 2 - 5), 1e-6, 7.59634, 8.56875, 24_000,
    ),
    "four branches": (in_a_plane(four_branches), 1e-8, 3.16392, 3.39430, 139_000),
    "a sum of squares": (lambda xp, x: (x * x).sum(-1), 1e-6, 182.127, 186.256, 66_000),
    "the top of a walk": (
        lambda xp, x: xp.cumsum(x - 0.5, -1).max(-1), 1e-6, 13.2363, 14.2363, 4_600,
    ),
    "a sum of lognormals": (lambda xp, x: xp.exp(x).sum(-1), 1e-5, 354.753, 392.58, 1_750),
}  # fmt: skip
BOOKS = {
    "the credit portfolio": (cases.CreditPortfolio, 1e-4, 1_000),
    "Poisson(100) lognormal claims": (lambda: cases.InsuranceBook(100, 1, 2), 1e-3, 100),
}


def runs_of(model, tail, n, runs):
    keys, method = jax.random.split(jax.random.key(0), runs), methods.Importance()
    each = [jaxrisk.var_es(model, 1 - tail, key=key, n=n, method=method) for key in keys]
    return jax.tree.map(lambda *x: np.stack(x), *each)


def report(name, found, var, es, reported, gain, least):
    ends = zip(found.interval(), (var, es), strict=True)
    on_var, on_es = (((low <= x) & (x <= high))[found.ok].mean() for (low, high), x in ends)
    print(f"{name}: {found.ok.mean():.0%} ok, which cover {on_var:.0%} (VaR) and {on_es:.0%} (ES)")
    verdict(f"  gain, reported as {reported:,.0f}", gain, least=least)


def subset_sampling(loss, threshold, n, seed):
    """The probability, and the evaluations that it took."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(ENTRIES, 1, func_sample=lambda x: loss(np, np.asarray(x))[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(ENTRIES)))
    search = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), threshold))
    search.setConditionalProbability(0.1)
    search.setBlockSize(n // 80 * 10)
    search.setMaximumOuterSampling(1)
    search.run()
    return search.getResult().getProbabilityEstimate(), function.getEvaluationCallsNumber()


def of_tail(name, n, runs, peer_runs):
    loss, tail, var, es, least = TAILS[name]
    found = runs_of(jaxrisk.Model(lambda x: loss(jnp, x), noise.Normal(ENTRIES)), tail, n, runs)
    # A VaR's error, over the slope of the quantile function, is that of the tail's probability.
    reported = np.median(found.var_variance_ratio)
    slope = np.median(found.var_stderr * np.sqrt(found.var_variance_ratio))
    gain = slope**2 / np.mean((found.var - var) ** 2)
    report(name, found, var, es, reported, gain, least)
    if peer_runs:
        chances, costs = np.transpose([subset_sampling(loss, var, n, i) for i in range(peer_runs)])
        print(f"  OpenTURNS' gain: {tail / costs.mean() / np.mean((chances - tail) ** 2):,.0f}")
    return gain


def of_book(name, n, runs):
    make, tail, least = BOOKS[name]
    book = make()
    (var, es), (losses, law) = book.reference(1 - tail), book.distribution()
    found, excess = runs_of(book.model(), tail, n, runs), np.maximum(losses - var, 0)
    plain = (law @ excess**2 / tail**2 - (es - var) ** 2) / n
    gain = plain / np.mean((found.es - es) ** 2)
    report(name, found, var, es, np.median(found.es_variance_ratio), gain, least)
    return gain


def main(n=2**18, runs=60, peer_runs=6, names=(*TAILS, *BOOKS)):
    print_machine()
    return [
        of_tail(x, n, runs, peer_runs) if x in TAILS else of_book(x, n, runs // 2) for x in names
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    main(runs=parser.parse_args().runs)
