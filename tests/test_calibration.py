"""A slice of the calibration benchmark."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.benchmarks import calibration
from tests.truth import assert_rate, assert_within_errors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.many_draws,
    pytest.mark.usefixtures("standard_promotion"),
]


def test_the_quadrature_agrees_with_numpys_own_draws():
    rng, n = np.random.default_rng(0), 2**17
    factors = jnp.asarray(rng.standard_normal((n, calibration.FACTORS)), jnp.float32)
    losses_of = jax.jit(jax.vmap(calibration.Book.loss, (None, 0)))
    for _ in range(20):
        book = calibration.generated(rng, (0.02, 0.05))
        losses = book.offset + np.asarray(losses_of(book, factors), float)
        var, es = book.var_es()
        terms = var + np.maximum(losses - var, 0) / (1 - book.alpha)
        assert_within_errors(terms.mean(), es, terms.std() / np.sqrt(n) + 1e-6)
        threshold, (chance,) = calibration.true_exceedance(book)
        assert_within_errors(np.mean(losses > threshold), chance, np.sqrt(chance / n))


@pytest.mark.parametrize(
    ("question", "method", "models"),
    [
        ("var_es", "Plain", 100),
        ("var_es", "Nested", 40),
        ("sensitivities", "Nested", 40),
        ("contributions", "Plain", 100),
        ("minimize_es", "Plain", 20),
    ],
)
def test_runs_that_are_ok_cover_and_few_are_doubted_needlessly(question, method, models):
    (row,) = calibration.main(models, seed=1, pairs=[(question, method)])
    assert not row.is_wrong.any()
    assert_rate(row.covers, 0.92, 1)
    assert_rate(row.ok[row.is_well_posed], 0.95, 1)
