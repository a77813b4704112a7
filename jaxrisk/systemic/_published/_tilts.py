"""Adaptive Esscher importance sampling: section 2.5 of Kaakai, Matoussi and Tamtalini (2024)."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._engine import Batch
from jaxrisk.noise import Keys, can_tilt, name_of, one_draw, parts_of, sample
from jaxrisk.sa import RobbinsMonro, RobbinsMonroState
from jaxrisk.tail import Esscher


class Tilting(eqx.Module):
    """A tilt of the noise for each entry of H, which descends that entry's second moment.

    Each entry of a tilt stays within `bound` of zero, and where the cumulant is finite.
    """

    family: Esscher
    chain: RobbinsMonro
    bound: Array

    def __check_init__(self) -> None:
        for part in parts_of(self.family.noise)[0]:
            if not can_tilt(part):
                name = "a `from_sampler` model" if isinstance(part, Keys) else name_of(part)
                raise TypeError(
                    f"`tilt_bound` needs noise with `cumulant` and `tilt`, which {name} lacks. "
                    "Draw a `noise.Normal` and transform it in the loss."
                )

    def init(self, entries: int) -> RobbinsMonroState:
        draw = one_draw(self.family.noise, jax.random.key(0))
        return self.chain.init(
            jax.tree.map(lambda x: jnp.zeros((entries, *x.shape), x.dtype), draw)
        )

    def plain_draws(self, keys: PRNGKeyArray) -> PyTree:
        return sample(self.family.noise, jax.random.fold_in(keys[0], 0), keys.shape)

    def fields(
        self, state: RobbinsMonroState, keys: PRNGKeyArray, field: Callable[[PyTree], Array]
    ) -> Array:
        """H with a row for each key. Each entry is weighted, and has a draw of its own."""

        def entry(index: Array, theta: PyTree) -> Array:
            own_keys = jnp.broadcast_to(jax.random.fold_in(keys[0], index + 1), keys.shape)
            draws, weights = self.family.weighted(own_keys, theta)
            values = field(draws)[:, index]
            return jnp.where(weights == 0, 0, values * weights.astype(values.dtype))

        entries = len(jax.tree.leaves(state.params)[0])
        return jax.vmap(entry, out_axes=1)(jnp.arange(entries), state.params)

    def learn(
        self, state: RobbinsMonroState, batch: Batch, draws: PyTree, fields: Array
    ) -> RobbinsMonroState:
        """A step down the gradient (2.20), from plain `draws` and H at them."""

        def second_moment(theta: PyTree, values: Array) -> Array:
            weights = jax.vmap(self.family.weight, (0, None))(draws, theta)
            return batch.mean(values**2 * weights.astype(values.dtype))

        def project(tilts: PyTree) -> PyTree:
            boxed = jax.tree.map(lambda x: jnp.clip(x, *self._bounds(x.dtype)), tilts)
            return jax.vmap(self.family.project)(state.params, boxed)

        gradients = jax.vmap(jax.grad(second_moment), (0, 1))(state.params, fields)
        gradients = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), gradients)
        return dataclasses.replace(self.chain, projection=project).move(state, gradients)

    def _bounds(self, dtype: jnp.dtype) -> tuple[Array, Array]:
        return -self.bound.astype(dtype), self.bound.astype(dtype)
