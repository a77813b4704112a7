"""`Summary` and `empirical_var_es` on lognormal losses in NumPy, beside their peers."""

import functools

import datasketches
import numpy as np

import jaxrisk
from examples.benchmarks.timing import print_machine, side_by_side, verdict

LEVELS = [0.99, 0.999]


def summarised(batches, **options):
    empty = jaxrisk.Summary.empty(LEVELS, **options)
    return functools.reduce(jaxrisk.Summary.add, batches, empty).estimate().var


def sketched(batches):
    """The REQ sketch at its default size. It takes float32 alone, and gives no ES."""
    sketch = datasketches.req_floats_sketch(12, True)
    for batch in batches:
        sketch.update(batch)
    return np.array(sketch.get_quantiles(LEVELS))


def masked(batches, threshold):
    return [batch[batch > threshold] for batch in batches]


def streams(order, losses, size, rounds):
    batches = np.split(losses, range(size, len(losses), size))
    narrow = [batch.astype(np.float32) for batch in batches]
    exact = np.quantile(losses, LEVELS, method="inverted_cdf")
    runs = {"Summary": lambda: summarised(batches), "REQ": lambda: sketched(narrow)}
    if order == "as drawn":
        runs["Summary, shuffled"] = lambda: summarised(batches, shuffled=True)
    errors = {name: np.max(np.abs(np.asarray(run()) / exact - 1)) for name, run in runs.items()}
    times = side_by_side(runs | {"a mask": lambda: masked(batches, exact[0])}, rounds)
    print(f"\n{order}, in batches of {size:,}")
    for name, time in times.items():
        error = f", VaR off by {errors[name]:.4%}" if name in errors else ""
        print(f"  {name:18} {len(losses) / time / 1e6:6.0f} million a second{error}")
    verdict("  Summary over REQ", times["REQ"] / times["Summary"], least=5)
    return errors["Summary"]


def whole(name, losses, alpha, weights, rounds):
    options = {} if weights is None else {"weights": weights, "method": "inverted_cdf"}
    ours, theirs = side_by_side(
        {
            "ours": lambda: jaxrisk.empirical_var_es(losses, alpha, weights),
            "theirs": lambda: np.quantile(losses, alpha, axis=0, **options),
        },
        rounds,
    ).values()
    verdict(f"empirical_var_es over np.quantile, {name}", theirs / ours, least=1)


def main(n=2**23, sizes=(2**16, 2**20), rounds=5):
    print_machine()
    rng = np.random.default_rng(0)
    losses = rng.lognormal(size=n)
    whole("at 0.99", losses, 0.99, None, rounds)
    whole("at 0.5", losses, 0.5, None, rounds)
    whole("256 columns", losses.reshape(-1, 256), 0.99, None, rounds)
    whole("weighted", losses[: n // 4], 0.99, rng.random(n // 4), rounds)
    orders = {"as drawn": losses, "rising": np.sort(losses), "falling": -np.sort(-losses)}
    return [streams(*order, size, rounds) for order in orders.items() for size in sizes]


if __name__ == "__main__":
    main()
