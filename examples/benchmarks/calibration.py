"""How often error bars hold, and how often a status cries wolf, over generated models.

Each model is drawn from one family, whose parameters switch on features that real books have: a
kink, a gap, an atom, a cap, a heavy tail, a second mode, a large offset and a rare inner cash flow.
Each lies below, at or beyond the VaR, on one factor or across ten. The loss is an increasing
function of one index whose law is known, so every figure follows by quadrature.

The parameters are arguments, so each pair of a question and a method compiles once.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrisk
from jaxrisk import Model, NestedModel, measures, methods, noise

FACTORS = 10
# The rare inner cash flow is paid when a normal passes this.
RARE = 2.5
# A figure this many standard errors from the truth is wrong.
WRONG = 5


def whole(loss, u):
    return loss


class Book(NamedTuple):
    """A model of the family. For normals u and v, the projections of the factors on `axes`:

        index = max((exp(`bend` u) - 1) / `bend`, `mode_start` + `mode_slope` v)

    Beyond `strike` the loss jumps by `gap`, is flat for an `atom` (infinite for a cap), and then
    has the slope 1 + `kink`. A nested model sees it through normal inner noise, and is paid the
    share `rare` of it on a rare inner event.
    """

    alpha: Any
    axes: Any
    bend: Any
    mode_start: Any
    mode_slope: Any
    strike: Any = 0.0
    gap: Any = 0.0
    atom: Any = 0.0
    kink: Any = 0.0
    offset: Any = 0.0
    inner_sd: Any = 0.0
    rare: Any = 0.0

    def of_index(self, xp, index):
        beyond = self.gap + (1 + self.kink) * xp.maximum(index - self.strike - self.atom, 0)
        return xp.where(index > self.strike, self.strike + beyond, index)

    def loss(self, x, shift=0.0):
        u, v = self.axes @ x
        index = jnp.maximum(
            jnp.expm1(self.bend * u) / self.bend, self.mode_start + self.mode_slope * v
        )
        return self.of_index(jnp, index + shift)

    def model(self, shift=0.0, booked=whole):
        """`booked(loss, u)` gives what is reported, such as positions that add up to the loss."""

        def loss(x):
            return booked(self.offset + self.loss(x, shift), self.axes[0] @ x)

        return Model(loss, noise.Normal(FACTORS))

    def nested(self, shift=0.0, booked=whole):
        def cashflow(y, z):
            paid = jnp.where(z > RARE, 1 / float(stats.norm.sf(RARE)), 0.0)
            flow = self.loss(y, shift) * (1 + self.rare * (paid - 1)) + self.inner_sd * z
            return booked(flow, self.axes[0] @ y)

        realised = booked(self.offset, 0.0)
        return NestedModel(cashflow, noise.Normal(FACTORS), noise.Normal(), realised=realised)

    def normals_at(self, index):
        """The u and the v beyond which the index is passed."""
        u = np.log(np.maximum(1 + self.bend * index, 1e-300)) / self.bend
        return u, (index - self.mode_start) / self.mode_slope

    def survival(self, index):
        """That of the index."""
        return -np.expm1(sum(map(special.log_ndtr, self.normals_at(index))))

    def index_at(self, tail):
        return optimize.brentq(lambda x: self.survival(x) - tail, -10, 1e5, xtol=1e-12)

    def var_es(self, alpha=None, shift=0.0):
        """ES is the VaR plus the integral of the survival function, over 1 - alpha."""
        tail = 1 - (self.alpha if alpha is None else alpha)
        start = self.index_at(tail) + shift
        edges = start + np.append(0, np.geomspace(1e-6, 1e5, 8000))
        edges = np.union1d(edges, np.maximum(self.strike + np.array([0, 1e-9]), start))
        losses = self.of_index(np, edges)
        excess = self.survival((edges[1:] + edges[:-1]) / 2 - shift) @ np.diff(losses)
        return self.offset + losses[0] + np.array([0, excess / tail])

    def probability_beyond(self, threshold):
        def surplus(index):
            return self.offset + self.of_index(np, index) - threshold

        return self.survival(optimize.bisect(surplus, -10, 1e5, xtol=1e-10))


def generated(rng, tails):
    """A book with a tail probability between the two `tails`."""
    tail = np.exp(rng.uniform(*np.log(tails)))

    def placed():
        """The probability beyond a feature that lies below the VaR, at it, or beyond it."""
        low, high = [(3, 10), (0.8, 1.25), (1 / 30, 1 / 3)][rng.integers(3)]
        return tail * np.exp(rng.uniform(np.log(low), np.log(high)))

    def sometimes(chance, low, high, otherwise=0.0):
        return rng.uniform(low, high) if rng.random() < chance else otherwise

    axes = stats.ortho_group.rvs(FACTORS, random_state=rng)
    axes = axes[:2] if rng.random() < 0.5 else np.eye(FACTORS)[:2]
    book = Book(1 - tail, axes, sometimes(0.3, 0.3, 0.8, otherwise=0.01), -1e3, 1.0)
    if rng.random() < 0.4:
        slope = rng.uniform(1, 10)
        start = book.index_at(tail) - slope * stats.norm.isf(placed())
        book = book._replace(mode_start=start, mode_slope=slope)
    feature = [
        {},
        {"kink": rng.uniform(1, 20)},
        {"gap": rng.uniform(0.3, 10)},
        {"atom": rng.uniform(0.1, 0.6)},
        {"atom": 1e9},
    ][rng.integers(5)]
    book = book._replace(
        strike=book.index_at(placed()),
        offset=sometimes(0.15, 100, 1000),
        inner_sd=rng.uniform(0.1, 1),
        rare=sometimes(0.15, 1, 1),
        **feature,
    )
    # The truth is that of the numbers that a run is given.
    return Book(*(np.asarray(x, np.float32).astype(float) for x in book))


class Figures(NamedTuple):
    """What one run gave. All but `ok` have an entry for each figure."""

    ok: Any
    value: Any
    stderr: Any
    low: Any
    high: Any


class Question(NamedTuple):
    """`truth(book)` gives a setting, such as a threshold, and the figures. `ask` estimates them."""

    ask: Callable[..., Figures]
    truth: Callable[[Book], tuple[float, Any]]


def var_and_es(found):
    (low, high), stack = zip(*found.interval(), strict=True), jnp.stack
    values, stderrs = (found.var, found.es), (found.var_stderr, found.es_stderr)
    return Figures(found.ok, *map(stack, (values, stderrs, low, high)))


def ask_var_es(book, _, model, **options):
    return var_and_es(jaxrisk.var_es(model(book), book.alpha, **options))


def ask_sensitivities(book, _, model, **options):
    """By a shift of the index."""
    model_at, shift = functools.partial(model, book), jnp.zeros(())
    return var_and_es(jaxrisk.sensitivities(model_at, shift, book.alpha, **options))


def true_sensitivities(book, step=1e-4):
    return 0.0, (book.var_es(shift=step) - book.var_es(shift=-step)) / (2 * step)


def ask_exceedance(book, threshold, model, **options):
    found = jaxrisk.exceedance(model(book), threshold[None], **options)
    ends = found.interval().probability
    return Figures(found.ok[0], found.probability, found.probability_stderr, *ends)


def true_exceedance(book):
    """Just below the VaR, so that rounding does not decide on which side an atom lies."""
    threshold = float(np.float32(book.var_es()[0] - 0.05))
    return threshold, [book.probability_beyond(threshold)]


def ask_risk(book, upper, model, **options):
    found = jaxrisk.risk(model(book), measures.RangeVaR(book.alpha, upper), **options)
    return Figures(found.ok, *(x[None] for x in (found.value, found.stderr, *found.interval())))


def true_risk(book):
    """The mean of the quantiles over the first three quarters of the tail."""
    upper = float(np.float32(1 - (1 - book.alpha) / 4))
    whole, top = ((1 - alpha) * book.var_es(alpha)[1] for alpha in (book.alpha, upper))
    return upper, [(whole - top) / (upper - book.alpha)]


def ask_contributions(book, _, model, **options):
    """Those of a position that loses u, where a second one has the rest of the loss."""
    positions = model(book, booked=lambda loss, u: jnp.stack([u, loss - u]))
    found = var_and_es(jaxrisk.contributions(positions, book.alpha, **options))
    return Figures(found.ok, *(x[:, 0] for x in found[1:]))


def true_contributions(book, step=1e-4):
    """The mean of u over the indices that give the VaR, and over the tail."""
    tail = 1 - book.alpha
    start, flat = book.index_at(tail), book.strike + np.array([0, book.atom])
    ends = flat if flat[0] < start < flat[1] else start + np.array([-step, step])
    (u, v), masses = book.normals_at(ends), book.survival(ends)
    # E[u 1{index > x}], at both ends.
    sums = stats.norm.pdf(u) * special.ndtr(v)
    at_var = (sums[0] - sums[1]) / (masses[0] - masses[1])
    return 0.0, [at_var, (sums[1] + at_var * (tail - masses[1])) / tail]


def cost_of(book, shift):
    """It keeps the least ES within a shift of 1. Beside a gap there may be a second minimum."""
    return 4 * (1 + book.kink + book.gap) * shift**2


def ask_minimum(book, _, model, n, **options):
    """The least ES over a shift of the index that has a cost. It lies up to the `gap` lower."""

    def model_at(shift):
        return model(book, shift, lambda loss, u: loss + cost_of(book, shift))

    best = jaxrisk.minimize_es(model_at, jnp.ones(()), book.alpha, n=8 * n, **options)
    (low, high), stderr = best.estimate.interval().es, jnp.hypot(best.estimate.es_stderr, best.gap)
    return Figures(best.ok, *(x[None] for x in (best.estimate.es, stderr, low - best.gap, high)))


def true_minimum(book):
    def es_at(shift):
        return book.var_es(shift=shift)[1] + cost_of(book, shift)

    return 0.0, [optimize.minimize_scalar(es_at, bounds=(-1, 1), method="bounded").fun]


QUESTIONS = {
    "var_es": Question(ask_var_es, lambda book: (0.0, book.var_es())),
    "sensitivities": Question(ask_sensitivities, true_sensitivities),
    "exceedance": Question(ask_exceedance, true_exceedance),
    "risk": Question(ask_risk, true_risk),
    "contributions": Question(ask_contributions, true_contributions),
    "minimize_es": Question(ask_minimum, true_minimum),
}


class Setup(NamedTuple):
    """A method, with its draws, the range of 1 - alpha that it is for, and its kind of model."""

    method: Any
    n: int
    tails: tuple[float, float]
    model: Callable[..., Any]


METHODS = {
    "Plain": Setup(methods.Plain(), 2**17, (0.005, 0.05), Book.model),
    "Importance": Setup(methods.Importance(), 2**17, (1e-6, 1e-3), Book.model),
    "Nested": Setup(methods.Nested(), 2**14, (0.02, 0.05), Book.nested),
    "Regression": Setup(methods.Regression(), 2**16, (0.01, 0.05), Book.nested),
    "Multilevel": Setup(methods.Multilevel(max_cost=1e8), 2**16, (0.01, 0.05), Book.nested),
}
# A search needs a million outer draws, which is too dear for hundreds of nested models.
PAIRS = [
    (question, method)
    for question in QUESTIONS
    for method, setup in METHODS.items()
    if question != "minimize_es" or setup.model is Book.model
]


class Row(NamedTuple):
    """For each model, whether its run was `ok`, and whether it should be.

    The others have a row for each `ok` run, and `covers` has a column for each figure.
    """

    ok: np.ndarray
    is_well_posed: np.ndarray
    covers: np.ndarray
    is_wrong: np.ndarray


def is_well_posed(books, question, method):
    """Whether the method's assumptions hold, so that a doubt would be needless."""
    is_smooth = (books.gap == 0) & (books.atom == 0)
    if method == "Regression":
        return is_smooth & (books.kink == 0) & (books.mode_slope == 1) & (books.rare == 0)
    # `Multilevel` has levels for VaR and ES alone, and answers other questions as `Nested` does.
    if method == "Nested" or (method == "Multilevel" and question in ("exceedance", "risk")):
        return is_smooth & (books.rare == 0)
    return (books.gap == 0) | (question not in ("sensitivities", "minimize_es"))


def runs_on(question, method, models, seed):
    """So many generated books, the true figures of each, and those that one run found."""
    (ask, truth_of), setup, rng = QUESTIONS[question], METHODS[method], np.random.default_rng(seed)
    # A search sizes its batches by the level, which therefore cannot be an argument.
    is_search = question == "minimize_es"
    tails = (max(setup.tails),) * 2 if is_search else setup.tails
    each = [generated(rng, tails) for _ in range(models)]
    settings, truths = map(np.array, zip(*map(truth_of, each), strict=True))

    @jax.jit
    def run(book, setting, key):
        book = book._replace(alpha=float(each[0].alpha)) if is_search else book
        return ask(book, setting, setup.model, key=key, n=setup.n, method=setup.method)

    rows = jax.tree.map(np.float32, list(zip(each, settings, strict=True)))
    keys = jax.random.split(jax.random.key(seed), models)
    runs = [jax.device_get(run(*row, key)) for row, key in zip(rows, keys, strict=True)]
    books = Book(*map(np.stack, zip(*each, strict=True)))
    return books, truths, Figures(*map(np.stack, zip(*runs, strict=True)))


def calibrate(question, method, models, seed):
    """Run one pair on so many generated models."""
    books, truths, found = runs_on(question, method, models, seed)
    # An error bar of zero, as on an atom, is right if the figure is off only by rounding.
    rounding = 8 * np.finfo(np.float32).eps * np.abs(truths)
    covers = (found.low - rounding <= truths) & (truths <= found.high + rounding)
    is_wrong = np.any(np.abs(found.value - truths) > WRONG * found.stderr + rounding, axis=1)
    return Row(
        found.ok, is_well_posed(books, question, method), covers[found.ok], is_wrong[found.ok]
    )


def main(models=500, seed=0, pairs=PAIRS):
    print(f"{models} models a pair, from the seed {seed}.\n")
    print("| Question | Method | `ok` | Cover | Five errors off | Needless doubts |")
    print("|---|---|---|---|---|---|")
    rows = []
    for question, method in pairs:
        rows.append(row := calibrate(question, method, models, seed))
        covers = ", ".join(f"{x:.0%}" for x in row.covers.sum(0) / max(len(row.covers), 1))
        doubted = f"{np.sum(~row.ok & row.is_well_posed)} of {row.is_well_posed.sum()}"
        cells = f"`{question}`", method, row.ok.sum(), covers, row.is_wrong.sum(), doubted
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="*", default=[], help="a question, a method, or both")
    options = parser.parse_args()
    main(options.models, options.seed, [x for x in PAIRS if set(options.only) <= set(x)])
