"""Ten-day VaR and ES of a book of options on three correlated stocks."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

import jaxrisk
from jaxrisk import noise, plot

spot, vol = jnp.array([100.0, 50.0, 200.0]), jnp.array([0.20, 0.35, 0.25])
mixing = jnp.linalg.cholesky(jnp.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.5], [0.3, 0.5, 1.0]]))
strike, expiry = jnp.array([105.0, 45.0, 200.0]), jnp.array([0.5, 0.25, 1.0])
calls, shares = jnp.array([-1000.0, -2000.0, 500.0]), jnp.array([450.0, 1500.0, -250.0])
rate, horizon = 0.03, 10 / 252


def book_value(price, time):
    width, bond = vol * jnp.sqrt(expiry - time), strike * jnp.exp(-rate * (expiry - time))
    d1 = jnp.log(price / bond) / width + width / 2
    return jnp.sum(calls * (price * ndtr(d1) - bond * ndtr(d1 - width)) + shares * price)


def loss(x):
    move = vol * jnp.sqrt(horizon) * (mixing @ x) - vol**2 * horizon / 2
    return book_value(spot, 0.0) - book_value(spot * jnp.exp(move), horizon)


model = jaxrisk.Model(loss, noise.Normal((3,)))
estimate = jaxrisk.var_es(
    model, [0.95, 0.975, 0.99], key=jax.random.key(0), n=2**22, history=jaxrisk.History()
)
print(estimate.check())
plot.convergence(estimate).figure.savefig("convergence.png", dpi=120)
print("Saved convergence.png")
