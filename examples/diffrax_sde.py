"""The ES of a bond whose short rate follows a Cox-Ingersoll-Ross SDE, solved by Diffrax.

jaxrisk draws the Brownian increments and Diffrax follows their path, so Sobol points and importance
sampling work too. Diffrax makes new callbacks at every trace, so each plain call would compile
again. A `jit` round the call, with the parameters as its arguments, compiles once.
"""

import diffrax
import jax
import jax.numpy as jnp

import jaxrisk
from jaxrisk import noise

STEPS, YEARS = 32, 1.0


def model_at(params):
    times = jnp.linspace(0, YEARS, STEPS + 1)

    def drift(t, state, _):  # the state is the short rate and its integral
        return jnp.stack([params["speed"] * (params["mean"] - state[0]), state[0]])

    def diffusion(t, state, _):
        return jnp.stack([params["volatility"] * jnp.sqrt(jnp.maximum(state[0], 1e-8)), 0.0])

    def loss(normals):
        path = jnp.concatenate([jnp.zeros(1), jnp.cumsum(normals) * (YEARS / STEPS) ** 0.5])
        brownian = diffrax.LinearInterpolation(times, path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian))
        start = jnp.stack([params["mean"], 0.0])
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, YEARS, YEARS / STEPS, start, max_steps=STEPS
        )
        return 100 * (jnp.exp(-params["mean"] * YEARS) - jnp.exp(-solution.ys[0, 1]))

    return jaxrisk.Model(loss, noise.Normal(STEPS))


def main(n=2**18):
    @jax.jit
    def greeks(params, key):
        return jaxrisk.sensitivities(model_at, params, 0.975, key=key, n=n)

    results = []
    for volatility in (0.05, 0.1):
        params = {"speed": 0.5, "mean": 0.04, "volatility": volatility}
        results.append(greeks(params, jax.random.key(0)))
        print(f"Volatility {volatility}:", results[-1].estimate, results[-1], sep="\n")
    return results


if __name__ == "__main__":
    main()
