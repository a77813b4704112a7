import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrisk import History, Model, Status, es_objective, minimize_es, noise
from tests.truth import assert_within_errors, normal_var_es

KEY = jax.random.key(0)
# Optax's own code mixes integers and floats.
pytestmark = pytest.mark.usefixtures("standard_promotion")


def test_the_objective_is_least_at_the_var():
    losses = [1, 2, 3, 10]
    assert es_objective(losses, 3, 0.6) == pytest.approx(7.375)
    slope = jax.vmap(jax.grad(lambda threshold: es_objective(losses, threshold, 0.6)))
    np.testing.assert_allclose(slope(jnp.array([2.9, 3.1])), [-0.25, 0.375], rtol=1e-5)
    assert np.isnan(es_objective([1, np.nan], 3, 0.6))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_default_finds_the_least_es_on_a_simplex_in_any_units(unit):
    sd = np.array([1.0, 2.0, 3.0])

    def model_at(weights):
        return Model(lambda x: unit * (weights @ x), noise.Normal(scale=sd))

    simplex = optax.projections.projection_simplex
    best = minimize_es(model_at, [1, 0, 0], 0.95, key=KEY, n=2**21, projection=simplex).check()
    least = unit * normal_var_es(0.95, sd=np.sum(sd**-2.0) ** -0.5)[1]
    reached = unit * normal_var_es(0.95, sd=np.linalg.norm(best.params * sd))[1]
    assert best.cost == 2**21
    assert best.params.sum() == pytest.approx(1)
    assert_within_errors(best.estimate.es, reached, best.estimate.es_stderr)
    assert reached - least < best.estimate.es_stderr / 4


def test_a_users_optimiser_moves_noise_parameters_and_faults_are_reported():
    def search(floor):
        def model_at(p):
            # ES = (centre - 1)^2 + constant. Below `floor` the loss is NaN.
            return Model(
                lambda x: p["centre"] ** 2 - 2 * x + 0 * jnp.sqrt(x - floor),
                noise.Normal(loc=p["centre"]),
            )

        optimizer = optax.sgd(0.1)
        options = {"key": KEY, "n": 2**18, "optimizer": optimizer, "history": History(5)}
        return minimize_es(model_at, {"centre": 3}, 0.9, **options)

    best = search(-100.0).check()
    assert best.params["centre"] == pytest.approx(1, abs=1e-4)
    assert best.history.values["es"][-1] < best.history.values["es"][0]
    assert search(-2.0).status in (Status.NAN_LOSS, Status.NAN_DERIVATIVE)


def test_bad_input_is_named():
    def model_at(p):
        return Model(lambda x: p * x, noise.Normal())

    with pytest.raises(ValueError, match="`alpha` must be one fixed level"):
        minimize_es(model_at, 1.0, [0.9, 0.95], key=KEY)
    with pytest.raises(ValueError, match="`n` of 1,000 gives only"):
        minimize_es(model_at, 1.0, 0.9, key=KEY, n=1000)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda p: minimize_es(model_at, p, 0.9, key=KEY).estimate.es), 1.0)
