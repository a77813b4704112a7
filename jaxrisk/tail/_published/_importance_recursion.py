"""The unconstrained importance sampling recursion of Bardou, Frikha and Pagès (2008)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum
from jaxrisk._engine import Batch, unless_empty
from jaxrisk._model import Model
from jaxrisk.noise import Normal, draw_tilted, keys_for, one_draw, over_parts, parts_of
from jaxrisk.sa import RobbinsMonro, RobbinsMonroState
from jaxrisk.tail._published._recursion import Block, Draws, Recursion, RecursionState, Step
from jaxrisk.tail._source import without_weightless
from jaxrisk.tail._summary._estimate import TailEstimate


class Translation(eqx.Module):
    """Draws X + theta. A batch holds plain draws X, shared by all the recursions.

    With `convexity` = (rho, b), log p(x) + rho |x|^b must be convex. A `Normal` is shifted in its
    own standard deviations, so that (1/2, 2) holds for it.
    """

    noise: PyTree
    convexity: tuple[float, float]
    damps_by_loss: bool = eqx.field(static=True)

    def weighted(self, batch: PyTree, theta: PyTree) -> tuple[PyTree, Array]:
        def one(x: PyTree) -> tuple[PyTree, Array]:
            return self.moved(x, theta, 1), jnp.exp(
                self._log_density(x, theta, 1) - self._log_density(x, theta, 0)
            )

        return jax.vmap(one)(batch)

    def gradient_terms(self, batch: PyTree, theta: PyTree) -> tuple[PyTree, PyTree]:
        """Draws X - theta, and the damped factors of equation (33) that go with them."""
        rho, power = self.convexity

        def one(x: PyTree) -> tuple[PyTree, PyTree]:
            far, slope = jax.value_and_grad(lambda t: self._log_density(x, t, 1))(
                jax.tree.map(lambda t: -2 * t, theta)
            )
            log_factor = 2 * self._log_density(x, theta, -1) - self._log_density(x, theta, 0) - far
            factor = jnp.exp(log_factor - 2 * rho * norm(theta) ** power)
            return self.moved(x, theta, -1), jax.tree.map(lambda s: factor * s, slope)

        return jax.vmap(one)(batch)

    def es_damping(self, loss: Callable[[PyTree], Array], theta: PyTree) -> Array | float:
        """1 / (1 + F(-mu)^2), with the loss for its bound F, in place of 1 / (1 + |mu|)."""
        if not self.damps_by_loss:
            return 1.0
        parts, structure = parts_of(self.noise)
        pairs = zip(parts, structure.flatten_up_to(theta), strict=True)
        centre = [
            (p.loc if isinstance(p, Normal) else jnp.zeros((), t.dtype)) + t * 0 for p, t in pairs
        ]
        return (1 + norm(theta)) / (
            1 + loss(self.moved(structure.unflatten(centre), theta, -1)) ** 2
        )

    def moved(self, x: PyTree, theta: PyTree, sign: int) -> PyTree:
        def move(part: Any, x: Array, theta: Array) -> Array:
            scale = jnp.broadcast_to(part.scale, x.shape) if isinstance(part, Normal) else 1
            return x + sign * scale * theta

        return over_parts(move, self.noise, x, theta)

    def _log_density(self, x: PyTree, theta: PyTree, sign: int) -> Array:
        terms = over_parts(
            lambda part, x: part.log_prob(x).sum(), self.noise, self.moved(x, theta, sign)
        )
        return jnp.stack(jax.tree.leaves(terms)).sum()


class Esscher(eqx.Module):
    """Draws from the law tilted by theta. A batch holds keys, shared by all the recursions."""

    noise: PyTree

    def weighted(self, batch: PRNGKeyArray, theta: PyTree) -> tuple[PyTree, Array]:
        draws = self._tilted(batch, theta)
        return draws, jax.vmap(self.weight, (0, None))(draws, theta)

    def weight(self, x: PyTree, theta: PyTree) -> Array:
        """The plain density over the tilted one, at one draw."""
        terms = over_parts(lambda p, x, t: jnp.sum(p.cumulant(t) - t * x), self.noise, x, theta)
        return jnp.exp(jnp.stack(jax.tree.leaves(terms)).sum())

    def gradient_terms(self, batch: PRNGKeyArray, theta: PyTree) -> tuple[PyTree, PyTree]:
        """Draws tilted by -theta, and the factors of equation (45) that go with them."""
        draws = self._tilted(batch, jax.tree.map(jnp.negative, theta))
        means = jax.grad(self._cumulant)(theta)
        damping = jnp.exp(-norm(theta))
        return draws, jax.tree.map(lambda mean, x: damping * (mean[None] - x), means, draws)

    def es_damping(self, loss: Callable[[PyTree], Array], theta: PyTree) -> float:
        return 1.0

    def project(self, old: PyTree, new: PyTree) -> PyTree:
        """Refuse a step to where the cumulant is not finite, on either side."""
        either = self._cumulant(new) + self._cumulant(jax.tree.map(jnp.negative, new))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(either), b, a), old, new)

    def _cumulant(self, theta: PyTree) -> Array:
        terms = over_parts(lambda part, t: part.cumulant(t).sum(), self.noise, theta)
        return jnp.stack(jax.tree.leaves(terms)).sum()

    def _tilted(self, keys: PRNGKeyArray, theta: PyTree) -> PyTree:
        parts, structure = parts_of(self.noise)

        def draw(part: Any, theta: Array, key: PRNGKeyArray) -> Array:
            return draw_tilted(part, jnp.broadcast_to(theta, (len(keys), *theta.shape)), key)

        return over_parts(draw, self.noise, theta, structure.unflatten(keys_for(parts, keys[0])))


class Shifts(NamedTuple):
    """The shift theta for the VaR and mu for the ES, each shaped like a draw of the noise."""

    var: PyTree
    es: PyTree


class ImportanceRecursionState(eqx.Module):
    """`guide.params` holds the guiding VaR and the two shifts' coefficients."""

    recursion: RecursionState
    guide: RobbinsMonroState
    cost: RunningSum


class ImportanceRecursion(eqx.Module):
    """Equations (38), (40) and (43). A stage may `learn` the shifts, `estimate` with them, or both.

    A guiding VaR, on plain draws and at a moving level, leads the shifts into the tail. With no
    `moving_level` the VaR's own iterate leads them, which is procedure (36).
    """

    model: Model
    family: Translation | Esscher
    recursion: Recursion
    guide: RobbinsMonro
    moving_level: Callable[[Array], Any] | None
    guide_start: Array
    basis: Array | None
    learn: bool = True
    estimate: bool = True

    def init(self, start: Array, dtype: jnp.dtype, key: PRNGKeyArray) -> ImportanceRecursionState:
        def no_shift(x: Any) -> Array:
            shape = x.shape if self.basis is None else (self.basis.shape[1], *x.shape[1:])
            return jnp.zeros(shape, x.dtype)

        recursion = self.recursion.init(start, dtype)
        zero = jax.tree.map(no_shift, one_draw(self.model.noise, key))
        guide = self.guide.init((self.guide_start.astype(dtype), zero, zero))
        return ImportanceRecursionState(recursion, guide, RunningSum.of(jnp.zeros((), dtype)))

    def shifts(self, state: ImportanceRecursionState) -> Shifts:
        return self._shifts_of(state.guide)

    def _shifts_of(self, guide: RobbinsMonroState) -> Shifts:
        if self.basis is None:
            return Shifts(*guide.params[1:])
        return Shifts(*_rotate(self.basis, guide.params[1:]))

    def step(self, state: ImportanceRecursionState, batch: Batch) -> ImportanceRecursionState:
        return self.step_block(state, jax.tree.map(lambda x: x[None], batch))

    def step_block(
        self, state: ImportanceRecursionState, batches: Batch
    ) -> ImportanceRecursionState:
        block, steps = self.recursion._open(state.recursion, batches, is_weighted=True)

        def advance(carry: tuple[Block, RobbinsMonroState], given: tuple[Step, Batch]) -> Any:
            (block, guide), (step, batch) = carry, given
            shifts, var = self._shifts_of(guide), block.var
            if self.estimate:
                for_var, for_es = (self._draws(batch, theta) for theta in shifts)
                block = self.recursion._move(block, step, for_var, for_es)
            if self.learn:
                guide = unless_empty(lambda x, y: self._guide_step(x, var, shifts, y), guide, batch)
            return (block, guide), None

        (block, guide), _ = jax.lax.scan(advance, (block, state.guide), (steps, batches))
        recursion = state.recursion
        if self.estimate:
            recursion = self.recursion._close(recursion, block, steps)
        to_learn = 2 + (self.moving_level is not None)
        evaluations = steps.draws.sum() * (2 * self.estimate + to_learn * self.learn)
        if self.learn and isinstance(self.family, Translation) and self.family.damps_by_loss:
            evaluations += jnp.sign(steps.draws).sum()
        return ImportanceRecursionState(recursion, guide, state.cost.add(evaluations))

    def glance(self, state: Any) -> dict[str, Array]:
        return self.recursion.glance(state.recursion)

    def record(self, state: ImportanceRecursionState) -> TailEstimate:
        return eqx.tree_at(
            lambda e: e.cost, self.recursion.record(state.recursion), state.cost.value
        )

    def _draws(self, batch: Batch, theta: PyTree) -> Draws:
        draws, weights = self.family.weighted(batch.draws, theta)
        losses = jax.vmap(self.model.loss)(draws)
        return Draws(without_weightless(losses, weights), weights.astype(losses.dtype))

    def _guide_step(
        self, guide: RobbinsMonroState, var: Array, shifts: Shifts, batch: Batch
    ) -> RobbinsMonroState:
        var_field = jnp.zeros_like(var)
        if self.moving_level is not None:
            var = guide.params[0]
            plain = self._draws(batch, jax.tree.map(jnp.zeros_like, shifts.var)).losses
            tail = 1 - jnp.asarray(self.moving_level(guide.steps), var.dtype)
            var_field = 1 - batch.mean((plain > var).astype(var.dtype)) / tail

        def field(theta: PyTree, size: Callable[[Array], Array]) -> PyTree:
            draws, factors = self.family.gradient_terms(batch.draws, theta)
            losses = jax.vmap(self.model.loss)(draws)
            sizes = jnp.where(losses > var, size(losses), 0) / (1 + norm(theta)).astype(var.dtype)
            mean = batch.mean(jax.vmap(_scaled)(sizes, factors))
            return mean if self.basis is None else _rotate(self.basis.T, mean)

        def squared_excess(losses: Array) -> Array:
            psi = self.recursion._apply_psi
            damping = self.family.es_damping(lambda x: psi(self.model.loss(x)), shifts.es)
            return damping * (psi(losses) - psi(var)) ** 2

        fields = var_field, field(shifts.var, jnp.ones_like), field(shifts.es, squared_excess)
        moved = self.guide.move(guide, fields)
        if isinstance(self.family, Translation) or self.basis is not None:
            return moved
        pairs = zip(guide.params[1:], moved.params[1:], strict=True)
        kept = [self.family.project(old, new) for old, new in pairs]
        return eqx.tree_at(
            lambda g: g.iterate, moved, (moved.iterate[0], *jax.tree.map(RunningSum.of, kept))
        )


def norm(tree: PyTree) -> Array:
    return jnp.sqrt(jnp.stack([jnp.sum(x**2) for x in jax.tree.leaves(tree)]).sum())


def _scaled(size: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(size == 0, 0, size.astype(x.dtype) * x), tree)


def _rotate(matrix: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.tensordot(matrix.astype(x.dtype), x, 1, precision="highest"), tree
    )
