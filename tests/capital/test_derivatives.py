import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import capital
from tests.capital.models import Book


@pytest.mark.slow
def test_derivatives_under_jit_with_a_legacy_key():
    at = np.array([1.0, 0.2, 0.02, -0.3, 0.9, 0.1, 5.0])

    def exact(p):
        return Book(*p[:4]).exact(p[4], hurdle=p[5], horizon=p[6])

    def value(p, key):
        book = Book(*p[:4])
        return capital.risk_margin(
            book.model_at, book.state_at, p[4], hurdle=p[5], horizon=p[6], key=key,
            discount=book.discount, n_scenarios=9, n=512,
        ).value  # fmt: skip

    gradient, runs = jax.jit(jax.grad(value)), 10
    found = np.array([gradient(jnp.asarray(at), jax.random.PRNGKey(i)) for i in range(runs)])
    truth = [(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    assert np.all(np.abs(found.mean(0) - truth) < 4.5 * found.std(0, ddof=1) / runs**0.5)
