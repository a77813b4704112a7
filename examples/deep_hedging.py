"""Train a small network to hedge a short call for the least ES, when trading has a cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import ndtr

import jaxrisk
from jaxrisk import noise

DATES, VOLATILITY, MATURITY, FEE, ALPHA = 12, 0.2, 0.25, 0.005, 0.95
WIDTH = VOLATILITY * MATURITY**0.5
PREMIUM = 100 * (2 * ndtr(WIDTH / 2) - 1)


def hedged_call(policy):
    """`policy([moneyness, time left, shares held])` gives the shares to hold next."""

    def loss(shocks):
        def trade(carry, step):
            (price, held, cash), (left, shock) = carry, step
            wanted = policy(jnp.stack([jnp.log(price / 100) / WIDTH, left, held]))
            cash -= (wanted - held) * price + FEE * jnp.abs(wanted - held) * price
            move = WIDTH / DATES**0.5
            return (price * jnp.exp(move * shock - move**2 / 2), wanted, cash), None

        left = 1 - jnp.arange(DATES) / DATES
        (price, held, cash), _ = jax.lax.scan(trade, (100.0, 0.0, PREMIUM), (left, shocks))
        return jnp.maximum(price - 100, 0) - cash - held * price

    return jaxrisk.Model(loss, noise.Normal(DATES))


def delta(state):
    return ndtr(state[0] / jnp.sqrt(state[1]) + WIDTH * jnp.sqrt(state[1]) / 2)


def main(n=2**22):
    network_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(3, "scalar", 16, 2, jax.nn.tanh, key=network_key)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, n // 2048))
    trained = jaxrisk.minimize_es(
        hedged_call, network, ALPHA, key=train_key, n=n, optimizer=optimizer, batch_size=2048
    )
    by_delta = jaxrisk.var_es(hedged_call(delta), ALPHA, key=test_key, n=n // 8)
    print(f"Black-Scholes delta\n{by_delta.check()}\n\nNetwork\n{trained.check()}")
    return trained.estimate, by_delta


if __name__ == "__main__":
    main()
