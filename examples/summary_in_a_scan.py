"""A training loop of your own: Optax lowers the ES, while a `Summary` watches the losses."""

import jax
import jax.numpy as jnp
import optax

import jaxrisk
from jaxrisk import noise

ALPHA, BATCH = 0.95, 1024
RETURNS = noise.MultivariateNormal([[1.0, 0.8], [0.8, 1.0]])


def objective(params, returns):
    """One unit of the first asset, hedged with the second."""
    losses = params["hedge"] * returns[:, 1] - returns[:, 0]
    return jaxrisk.es_objective(losses, params["threshold"], ALPHA), losses


@jax.jit
def train(keys):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, len(keys)))

    def step(carry, turn):
        (params, state, summary), (key, is_late) = carry, turn
        gradient, losses = jax.grad(objective, has_aux=True)(params, RETURNS.sample(key, (BATCH,)))
        updates, state = optimizer.update(gradient, state)
        # A weight of zero leaves out the losses of the early, poor hedges.
        summary = summary.add(losses, jnp.full(BATCH, is_late, losses.dtype))
        return (optax.apply_updates(params, updates), state, summary), None

    params = {"hedge": jnp.zeros(()), "threshold": jnp.zeros(())}
    start = params, optimizer.init(params), jaxrisk.Summary.empty(ALPHA)
    turns = keys, jnp.arange(len(keys)) >= len(keys) // 2
    (params, _, summary), _ = jax.lax.scan(step, start, turns)
    return params["hedge"], summary


def main(steps=1000):
    hedge, summary = train(jax.random.split(jax.random.key(0), steps))
    estimate = summary.estimate()
    print(f"The hedge is {hedge:.3f}, where the best is 0.8. Over the later steps:\n{estimate}")
    return hedge, estimate


if __name__ == "__main__":
    main()
