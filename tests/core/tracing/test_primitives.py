"""What jaxrisk assumes of JAX's primitives. A version that changes any of it must fail here."""

import gc
import re
from unittest import mock

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

from jaxrisk import Model, noise, var_es
from jaxrisk._core import trace_afresh
from jaxrisk._core._tracing import _conversion

pytestmark = pytest.mark.usefixtures("standard_promotion")

X = np.array([0.5, -1.0, 2.0], np.float32)
MATRIX = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]], np.float32)


def with_jvp(f):
    function = jax.custom_jvp(f)
    function.defjvp(lambda x, dx: jax.jvp(f, x, dx))
    return function


def with_vjp(f):
    function = jax.custom_vjp(f)
    function.defvjp(lambda x: (f(x), x), lambda x, g: jax.vjp(f, x)[1](g))
    return function


# Each runs `f` once, inside a primitive that holds a jaxpr.
WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda x: lax.scan(lambda c, _: (f(c), c), x, length=1)[0],
    "map": lambda f: lambda x: lax.map(f, x[None])[0],
    "fori_loop": lambda f: lambda x: lax.fori_loop(0, 1, lambda _, c: f(c), x),
    "cond": lambda f: lambda x: lax.cond(x[0] < 99, f, jnp.zeros_like, x),
    "switch": lambda f: lambda x: lax.switch(jnp.int32(x[0] < 99), [jnp.zeros_like, f], x),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "while_loop": lambda f: (
        lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(c[1])), (0, x))[1]
    ),
}
LIBRARY = {
    "einsum": lambda x: jnp.einsum("i,ij,j", x, MATRIX, x),
    "matmul": lambda x: x @ MATRIX,
    "tensordot": lambda x: jnp.tensordot(MATRIX, x, 1),
    "convolve": lambda x: jnp.convolve(x, x),
    "solve": lambda x: jnp.linalg.solve(MATRIX, x),
    "expm": lambda x: jax.scipy.linalg.expm(MATRIX * x[0]),
    "eigh": lambda x: jnp.linalg.eigh(MATRIX * x[0])[0],
    "scatter": lambda x: x.at[1].add(1.0).at[0].mul(2.0).at[2].max(0.0).at[2].min(1.0).at[0].set(1),
    "subtract at": lambda x: x.at[np.array([0, 0])].subtract(1.0),
    "sort": lambda x: jnp.sort(x) + jnp.argsort(x) + jnp.quantile(x, 0.3),
    "interp": lambda x: jnp.interp(x, np.arange(3.0), x),
    "nonzero": lambda x: jnp.nonzero(x > 0, size=2)[0],
    "cumulative": lambda x: jnp.cumsum(x) + lax.cummax(x) + lax.associative_scan(jnp.add, x),
    "reduce": lambda x: lax.reduce(x, 0.0, jnp.hypot, (0,)),
    "special": lambda x: jax.scipy.special.gammainc(2.0, x**2) + jax.scipy.special.log_ndtr(x),
    "activations": lambda x: jax.nn.softmax(x) + jax.nn.relu(x) + jax.nn.softplus(x),
    "random": lambda x: jax.random.gamma(jax.random.key(0), x**2) + jax.random.poisson(KEY, x**2),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [jnp.sin, jnp.cos]),
    "odeint": lambda x: odeint(lambda y, t: -y, x, np.array([0.0, 1.0], np.float32)),
    "grad": jax.grad(lambda x: jnp.linalg.norm(jnp.cumprod(x))),
}
KEY = jax.random.key(0)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_number_inside_a_body_is_a_constant_of_the_same_program(wrap):
    first, second = (
        trace_afresh("loss", wrap(lambda x, size=size: size * x + size * X), X)
        for size in (2.0, 3.0)
    )
    assert first.program is second.program
    np.testing.assert_allclose(jax.jit(second.__call__)(X), 6 * X)


@pytest.mark.parametrize("name", [name for name in WRAPPERS if name != "while_loop"])
def test_a_nan_that_a_comparison_hides_inside_a_body_shows(name, key):
    hiding = WRAPPERS[name](lambda x: jnp.where(jnp.log(-(x**2)) > 0, 1.0, 0.0))
    traced = Model(lambda x: hiding(x).sum(), noise.Normal(3))._traced(key)
    assert np.isnan(jax.jit(traced.loss.__call__)(X))


@pytest.mark.parametrize("function", LIBRARY.values(), ids=LIBRARY)
def test_a_function_of_jax_is_known_and_multiplies_in_full_precision(function):
    """Warnings are errors, so this fails on a primitive that is not known."""
    first, again = (trace_afresh("loss", function, X) for _ in range(2))
    assert first.program is again.program
    text = jax.export.export(jax.jit(first.__call__), platforms=["tpu"])(X).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST" not in line] == []
    np.testing.assert_allclose(jax.jit(first.__call__)(X), jax.jit(function)(X), rtol=1e-5)


def test_a_precision_that_the_user_chose_is_kept():
    def precisions(function):
        text = jax.jit(trace_afresh("loss", function, X).__call__).lower(X).as_text()
        return re.findall(r"precision = \[(\w+)", text)

    assert precisions(lambda x: jnp.dot(x, x, precision="high")) == ["HIGH"]
    with jax.default_matmul_precision("high"):
        assert precisions(lambda x: x @ x) == ["HIGH"]


def test_a_primitive_that_is_not_known_is_named():
    with (
        mock.patch.object(_conversion, "_KEPT_WHOLE", ()),
        pytest.warns(UserWarning, match="does not know the primitive `reduce`"),
    ):
        trace_afresh("loss", LIBRARY["reduce"], X)


def test_an_ordinary_loss_leaves_the_garbage_collector_alone(key):
    def loss(x):
        return jnp.where(x > 0, jax.nn.relu(x), jnp.interp(x, X, X)) @ jnp.cumsum(x)

    var_es(Model(loss, noise.Normal(3)), 0.9, key=key, n=2**10)
    with mock.patch("jaxrisk._core._tracing._caches.gc", wraps=gc) as collector:
        for _ in range(300):
            Model(loss, noise.Normal(3))._traced(key)
    assert collector.mock_calls == []


def test_the_manuals_way_finds_a_nan_hidden_in_a_loop():
    def loss(x):
        _, y = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.log(c[1])), (0, x))
        return jnp.where(y > 0, 1.0, 0.0)

    draws = noise.Normal().sample(jax.random.key(0), (16,))
    with jax.debug_nans(True), jax.disable_jit():
        assert loss(draws.max() + 1) == 1
        with pytest.raises(FloatingPointError, match="log"):
            loss(draws.min())
