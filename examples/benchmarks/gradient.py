"""What a gradient by 1,000 parameters costs, over the estimate alone."""

import jax
import jax.numpy as jnp

import jaxrisk
from examples.benchmarks.timing import print_machine, side_by_side, verdict
from jaxrisk import Model, noise


def weights_on_factors(weights):
    return Model(lambda x: weights @ x, noise.Normal(len(weights)))


def options_on_one_factor(strikes):
    return Model(lambda x: jnp.sum(jax.nn.softplus(jnp.exp(0.2 * x) - strikes)), noise.Normal())


def scales_of_the_noise(scales):
    return Model(jnp.sum, noise.Normal(scale=scales))


def main(
    n=2**17, models=(weights_on_factors, options_on_one_factor, scales_of_the_noise), rounds=7
):
    print_machine()
    key, params, ratios = jax.random.key(0), jnp.linspace(0.5, 1.5, 1000), []
    for model_at in models:

        def es(params, model_at=model_at):
            return jaxrisk.var_es(model_at(params), 0.975, key=key, n=n).es

        plain, both = jax.jit(es), jax.jit(jax.value_and_grad(es))
        calls = {"plain": lambda f=plain: f(params), "both": lambda f=both: f(params)}
        alone, with_gradient = side_by_side(calls, rounds).values()
        ratios.append(with_gradient / alone)
        verdict(f"{model_at.__name__}, estimate {alone:.2f} s, with gradient x", ratios[-1], most=4)
    return ratios


if __name__ == "__main__":
    main()
