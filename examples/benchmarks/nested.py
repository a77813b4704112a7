"""Time to an ES error of 0.02 on the nested option at 97.5%, and what the weights gain.

The peers get what they need for free: the published scheme starts at the answer with the authors'
constants, and NumPy has its best inner count, from the closed form of its bias and variance.
"""

import dataclasses

import jax
import numba
import numpy as np
from scipy import stats

import jaxrisk
from examples.benchmarks.timing import print_machine, seconds, side_by_side, verdict
from jaxrisk import cases, nested, noise

ALPHA, OPTION = 0.975, cases.NestedOption()
VAR, ES = map(float, OPTION.exact(ALPHA))


@numba.njit(fastmath=True)
def numba_multilevel(rng, counts):
    total = 0.0
    for level in range(len(counts)):
        outer, inner = counts[level]
        var, es = np.full(2, 2.0), np.full(2, 2.9)
        for k in range(1, outer + 1):
            y, halves = rng.standard_normal(), [0.0, 0.0]
            for half in range(2):
                flows = 0.0
                for _ in range(inner // 2):
                    flows += (y + rng.standard_normal()) ** 2
                halves[half] = flows / inner - 1
            for chain, loss in enumerate(((halves[0] + halves[1]) / 2, halves[0])):
                es[chain] -= (es[chain] - var[chain] - max(loss - var[chain], 0) / (1 - ALPHA)) / k
                var[chain] -= 0.1 / (2e4 + k) * (1 - (loss > var[chain]) / (1 - ALPHA))
        total += es[0] - (es[1] if level else 0.0)
    return total


def best_nested_counts(rmse):
    """A third of the mean square goes to the bias, which is variance x density / 2 (1 - alpha)."""
    square = 2 * VAR + 1
    bias = (square + 0.5) * 2 * stats.chi2.pdf(square, 1) / (2 * (1 - ALPHA))
    excess_square = stats.chi2.expect(lambda x: ((x - square) / 2) ** 2, (1,), lb=square)
    variance = excess_square / (1 - ALPHA) ** 2 - (ES - VAR) ** 2
    return round(1.5 * variance / rmse**2), round(3**0.5 * bias / rmse)


def numpy_nested(rng, outer, inner, rows=256):
    losses = np.empty(outer, np.float32)
    for start in range(0, outer, rows):
        x = rng.standard_normal((min(rows, outer - start), inner), dtype=np.float32)
        x += rng.standard_normal((len(x), 1), dtype=np.float32)
        losses[start : start + rows] = np.einsum("ij,ij->i", x, x) / (2 * inner) - 1
    rank = int(np.ceil(outer * ALPHA)) - 1
    losses.partition(rank)
    return losses[rank:].mean()


def weights_gain(model, focus, rmse, runs):
    """Cost x mean square error with no weights, over that with them. Each at its best depth."""
    truth = VAR if focus == "var" else ES
    plan = jaxrisk.multilevel_var_es(
        model, ALPHA, key=jax.random.key(0), rmse=rmse, focus=focus
    ).plan
    survival = np.trim_zeros(np.asarray(plan.survival))
    deeper = np.append(survival, survival[-1] * 0.6 ** np.arange(1, 3))

    def work(plan):
        keys = jax.random.split(jax.random.key(1), runs)
        each = [jaxrisk.multilevel_var_es(model, ALPHA, key=key, plan=plan) for key in keys]
        errors = np.array([getattr(run, focus) for run in each]) - truth
        return np.mean([run.cost for run in each]) * np.mean(errors**2)

    plain = [nested.Plan(plan.n, deeper[: len(survival) + extra]) for extra in range(3)]
    return min(map(work, plain)) / work(plan)


def main(rmse=0.02, accuracy=1 / 256, runs=40, rounds=7, sobol=True):
    print_machine()
    model, rng = OPTION.model(), np.random.default_rng(0)
    counts = np.array(nested.published_counts(accuracy, constant=100))
    outer, inner = best_nested_counts(rmse)
    keys, costs = iter(jax.random.split(jax.random.key(0), 10_000)), {}

    def ours(name, model):
        def run():
            estimate = jaxrisk.multilevel_var_es(model, ALPHA, key=next(keys), rmse=rmse)
            costs.setdefault(name, []).append(estimate.cost)
            return estimate.es

        return {name: run}

    peers = {
        "Numba, published multilevel": lambda: numba_multilevel(rng, counts),
        f"NumPy, {inner} inner draws": lambda: numpy_nested(rng, outer, inner),
    }
    costs |= dict(zip(peers, ([counts.prod(1).sum()], [outer * inner]), strict=True))
    methods = ours("multilevel_var_es", model)
    print(f"first call: {seconds(methods['multilevel_var_es']):.1f} s")
    if sobol:
        points = noise.Sobol(noise.Normal())
        methods |= ours("with Sobol points", dataclasses.replace(model, outer=points, inner=points))

    def several(function):
        # Our time varies with the key, so each timing is of several.
        return lambda: [function() for _ in range(8)]

    times = side_by_side(peers | {name: several(f) for name, f in methods.items()}, rounds)
    times |= {name: times[name] / 8 for name in methods}
    print(f"{'':30} ES error   cash flows   seconds")
    errors = {}
    for name, method in (peers | methods).items():
        errors[name] = np.sqrt(np.mean([(float(method()) - ES) ** 2 for _ in range(runs)]))
        print(f"{name:30} {errors[name]:8.4f} {np.mean(costs[name]):12.2g} {times[name]:9.3f}")
    for name, least in zip(methods, (12, 30), strict=False):
        for peer in peers:
            verdict(f"{name} over {peer}", times[peer] / times[name], least=least)
    for focus in ("es", "var"):
        gain = weights_gain(model, focus, 2 * rmse, 5 * runs)
        print(f"gain from Richardson-Romberg weights, {focus}: {gain:.2f}")
    return errors


if __name__ == "__main__":
    main()
