"""A method of your own: antithetic sampling, from public names alone.

Each draw of a normal noise is followed by its mirror image. The method then serves every question,
with error bars, derivatives, scenarios, meshes and checkpoints.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

import jaxrisk
from jaxrisk import extend, measures, noise


class Antithetic(extend.Sampling):
    # The two draws of a pair depend on each other, so errors must come from the lanes' spread.
    independent: ClassVar[bool] = False

    def sampler(self, noise, plan, key, size):
        def draw(key, block, lane):
            half = extend.draw_lane(noise, key, block, lane, (size + 1) // 2)
            mirrored = jax.vmap(lambda x: 2 * noise.loc - x)(half)
            pairs = jnp.stack([half, mirrored], axis=1)
            return pairs.reshape(-1, *half.shape[1:])[:size], None

        return draw


def main(n=2**20):
    model = jaxrisk.Model(lambda x: jnp.exp(0.2 * x).sum(), noise.Normal(5))
    plain, paired = (
        jaxrisk.risk(model, measures.Entropic(0.2), key=jax.random.key(0), n=n, method=method)
        for method in (None, Antithetic())
    )
    print(f"Plain draws:\n{plain}\nAntithetic pairs:\n{paired}")
    return plain, paired


if __name__ == "__main__":
    main()
