"""`var_es` from a cold start: its error over the efficiency bound, and its 95% coverage."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrisk
from jaxrisk import Model, noise

LEVELS = np.array([0.05, 0.5, 0.975, 0.999])
NORMAL = noise.Normal()
LAWS = {
    "normal - 5,000": (Model(lambda x: x - 5000, NORMAL), stats.norm(-5000)),
    "lognormal x 1e12": (Model(lambda x: 1e12 * jnp.exp(x), NORMAL), stats.lognorm(1, scale=1e12)),
    "chi-square x 1e-9": (Model(lambda x: 1e-9 * x * x, NORMAL), stats.chi2(1, scale=1e-9)),
    "Student t(4)": (Model(lambda x: x, noise.StudentT(df=4)), stats.t(4)),
    "uniform": (Model(lambda x: x, noise.Uniform()), stats.uniform()),
}


def exact(law):
    """VaR and ES, and the least standard deviation that one draw can give each."""
    var, tail = law.ppf(LEVELS), 1 - LEVELS
    depths, weights = np.polynomial.laguerre.laggauss(60)
    excess = law.isf(np.outer(np.exp(-depths), tail)) - var
    mean, square = weights @ excess, weights @ excess**2
    sds = np.sqrt(LEVELS * tail) / law.pdf(var), np.sqrt(square / tail - mean**2)
    return (var, var + mean), sds


def main(n=2**17, runs=1000, names=tuple(LAWS)):
    print(f"{'law':18} alpha  error over bound: VaR, ES  coverage: VaR, ES      ok")
    rows = []
    for name in names:
        model, law = LAWS[name]
        result = jaxrisk.conditional_var_es(
            lambda _, model=model: model, np.zeros(runs), LEVELS, key=jax.random.key(0), n=n
        )
        errors, coverage = [], []
        for value, ends, truth, sd in zip(
            (result.var, result.es), result.interval(), *exact(law), strict=True
        ):
            value, low, high = np.array([value, *ends], float)
            errors.append(np.sqrt(np.mean((value - truth) ** 2, axis=0) * n) / sd)
            coverage.append(np.mean((low <= truth) & (truth <= high), axis=0))
        for row in zip(LEVELS, *errors, *coverage, np.mean(result.ok, axis=0), strict=True):
            print(name.ljust(18), "{:5} {:21.2f} {:4.2f} {:13.1%} {:5.1%} {:7.1%}".format(*row))
            rows.append(row)
    return np.array(rows)


if __name__ == "__main__":
    main()
