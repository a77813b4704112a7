"""A nested method of your own, from public names alone: antithetic pairs of inner draws.

Each normal inner draw is followed by its mirror image. That cancels the part of a cash flow that is
odd in the inner noise, and so shrinks the bias that inner noise gives a tail. The method says how
to measure the bias that is left, and then serves every question.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxrisk
from jaxrisk import extend, methods, noise


class AntitheticInner(extend.Method):
    pairs: int = eqx.field(static=True, default=16)

    def prepare(self, model, call, key):
        if not isinstance(getattr(model, "inner", None), noise.Normal):
            raise TypeError("AntitheticInner needs a `NestedModel` whose inner noise is normal.")
        if isinstance(model.present, jaxrisk.Model):
            raise TypeError("AntitheticInner needs the present liability as a number.")
        return self

    def source(self, model, plan, key, block_size, divisor=1):
        """Each loss is a mean over the first 1 / `divisor` of its pairs."""
        is_used = jnp.arange(self.pairs) < self.pairs // divisor

        def loss(draw):
            y, inner_key = draw

            def pair(z):
                return (model.cashflow(y, z) + model.cashflow(y, 2 * model.inner.loc - z)) / 2

            flows = jax.vmap(pair)(model.inner.sample(inner_key, (self.pairs,)))
            shares = is_used.astype(flows.dtype)
            mean = jnp.tensordot(shares / shares.sum(), flows, 1)
            return model.realised(y) + model.discount(y) * mean - model.present

        # An outer draw and a key for its inner ones are a plain model's noise.
        plain = jaxrisk.Model(loss, (model.outer, noise.Keys()))
        return methods.Plain().source(plain, None, key, block_size)

    def extrapolation(self, model, plan, key, budget):
        def source_at(divisor):
            return self.source(model, plan, key, budget.batch_size, divisor)

        return extend.Extrapolation.richardson(source_at, 2 * self.pairs)

    def cost_of_a_draw(self, n):
        return 2.0 * self.pairs


def main(n=2**18):
    """The loss is 1.02 exp(y / 2), so its ES at 97.5% is 3.34."""
    model = jaxrisk.NestedModel(lambda y, z: jnp.exp(y / 2 + z / 5), noise.Normal(), noise.Normal())
    plain, paired = (
        jaxrisk.var_es(model, 0.975, key=jax.random.key(0), n=n, method=method)
        for method in (methods.Nested(n_inner=8), AntitheticInner(pairs=4))
    )
    print(f"Eight plain inner draws:\n{plain}\nFour antithetic pairs:\n{paired}")
    return plain, paired


if __name__ == "__main__":
    main()
