"""`methods.Regression`: the conditional mean is fitted once, and then drawn from cheaply.

Nearby outer draws have nearly the same conditional mean, so they can share their inner draws. A run
has three stages, each on its own draws.

1. `_fit.py` regresses means of a few inner draws on the outer draw (Barrera et al., 2018).
2. The fitted loss is streamed into the summary as a plain loss is, with no inner draws.
3. `_check.py` measures the fit's error, and corrects the figures for it.

If the basis fits, an error e costs e^-2 cash flows. Least squares on k regressors costs k^2 a row.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import (
    ScalarLike,
    Status,
    Traced,
    as_count,
    as_positive,
    in_order_of,
    stop_gradient,
    trace,
    trace_afresh,
)
from jaxrisk._derivatives import Run
from jaxrisk._engine import Budget, Engine, Source, largest_block, one_row_of, resumed_key, work_of
from jaxrisk._methods import (
    Call,
    Extrapolation,
    Pilot,
    Request,
    Sampling,
    after_pilot,
    pilot_or_resumed,
    stream,
    with_fields,
    wrong_state,
)
from jaxrisk.nested._bias import nested_draw
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner
from jaxrisk.nested._loss import PILOT_INNER_DRAWS, NestedLoss
from jaxrisk.nested._method import NestedMethod, OuterDraws, as_outer
from jaxrisk.nested._present import Liability, Present
from jaxrisk.nested._regression._check import RegressionState, check_fit, checked_estimate
from jaxrisk.nested._regression._fit import PILOT_ROWS, Fitting, as_vector, fit, traced_network
from jaxrisk.noise import LANES, fold_in, one_draw, sample

# Fewer rows would leave the check too few in the tail.
LEAST_ROWS = 256
# Of a tolerance: the share that the fitted loss's draws may take, and that of the check's.
# With the present liability's 0.4, their squares add up to less than 1.
_RUN_SHARE, _CHECK_SHARE = 0.5, 0.7
# With a tolerance there is no `n` to size the fit by. This is a quarter of the default one.
_ROWS_FOR_A_TOLERANCE = 2**18
# `prepare` turns these into arrays and clears them, so that new values compile nothing.
_ARGUMENTS = (
    "n_fit",
    "n_inner",
    "n_present",
    "factors",
    "basis",
    "network",
    "optimizer",
    "truncation",
)


class _FittedPlan(NamedTuple):
    """The plan of `outer`, a fit, and the model that it was made for."""

    outer: PyTree
    predict: Traced
    inner: Inner


class Regression(NestedMethod):
    """Fit the conditional mean by least squares, and draw the fitted loss.

    These are Algorithms 2 and 3 of Barrera et al. (2018), with a check: on fresh outer draws, twin
    inner means measure the fit's error. Its first-order effect on each figure is taken out, and
    the noise of that enters the error bar. If what is left matters, the status is `POOR_FIT`.
    `n` counts outer draws of the fitted loss, and `var_es` returns a `RegressionEstimate`.
    A resumed run makes the same fit again, and adds to its check.

    Args:
        n_fit: Outer draws for the fit, and as many for the check; by default a quarter of `n`.
            With a tolerance it is 2^18, and the check takes as many more as it needs.
        n_inner: Inner draws for each of those; at least 2.
        n_present: Draws for a `present` that is a model; by default `n_fit` x `n_inner`.
        factors: From an outer draw to the numbers to regress on. By default, all of the draw.
        basis: From the factors to the regressors, to which a constant is added. By default,
            polynomials and splines. Regressors may be collinear, and in any units.
        network: In place of a basis, an Equinox module from the vector of factors to one number.
            Its inputs and output are standardised for it. It sees each row once, 128 at a time.
        optimizer: For the network; by default Adam with a cosine decay.
        truncation: The bound B at which cash flows and the fit are cut off on both sides.
        debias: If False, give the published figures, and report that effect as their bias.
        outer: How the outer noise is drawn, such as `Importance()`.

    >>> option = cases.NestedOption().model()
    >>> estimate = var_es(option, 0.975, key=jax.random.key(0), method=methods.Regression())
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}", bool(estimate.ok))
    2.0 2.9 True
    """

    n_fit: int | None = eqx.field(static=True)
    n_inner: int = eqx.field(static=True)
    n_present: int | None = eqx.field(static=True)
    factors: Callable[[PyTree], PyTree] | None
    basis: Callable[[PyTree], PyTree] | None
    network: PyTree
    optimizer: optax.GradientTransformation | None
    truncation: Array | None
    debias: bool = eqx.field(static=True)
    _fitting: Any = eqx.field(repr=False)
    _present_draws: Any = eqx.field(repr=False)
    only_for_tails: ClassVar[str | None] = (
        "it fits one number, and checks the fit by its effect on a tail"
    )

    def __init__(
        self,
        *,
        n_fit: int | float | None = None,
        n_inner: int = 16,
        n_present: int | float | None = None,
        factors: Callable[[PyTree], PyTree] | None = None,
        basis: Callable[[PyTree], PyTree] | None = None,
        network: PyTree = None,
        optimizer: optax.GradientTransformation | None = None,
        truncation: ScalarLike | None = None,
        debias: bool = True,
        outer: Sampling | None = None,
    ) -> None:
        for label, value in (("factors", factors), ("basis", basis), ("network", network)):
            if value is not None and not callable(value):
                raise TypeError(f"`{label}` must be a function or None, got {value!r}.")
        if basis is not None and network is not None:
            raise ValueError("Give at most one of `basis` and `network`.")
        if optimizer is not None and network is None:
            raise ValueError("`optimizer` trains a `network`, and none was given.")
        self.n_fit = None if n_fit is None else as_count("n_fit", n_fit, least=LEAST_ROWS)
        self.n_inner = as_count("n_inner", n_inner, least=2, most=MOST_INNER_DRAWS)
        self.n_present = None if n_present is None else as_count("n_present", n_present, least=2)
        self.factors, self.basis, self.network, self.optimizer = factors, basis, network, optimizer
        self.truncation = None if truncation is None else as_positive("truncation", truncation)
        self.debias, self.outer = bool(debias), as_outer(outer)
        self._fitting = self._present_draws = None

    def plan(
        self, model: NestedLoss, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """That of `outer`, and the fit."""
        pilot_key, key = jax.random.split(key)
        pilot, inner = super().plan(model, tails, pilot_key, budget), Inner.of(model, key)
        outer = OuterDraws(self.outer, model.outer, pilot.plan)
        predict = fit(inner, outer, self._fitting, key, budget.engine)
        return pilot._replace(plan=_FittedPlan(pilot.plan, predict, inner))

    def source(self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The fitted loss, plus the change in an inner mean since the fit, on common draws."""
        inner, count = Inner.of(model, key), self._fitting.n_inner
        rough = Present.of(model.present, key, jnp.asarray(2.0**16), inner.dtype, Engine()).mean

        def loss(x: PyTree) -> Array:
            y, (key, _) = x
            then = stop_gradient(y)
            gap = plan.predict(then) - plan.inner.means(then, key, count, count)[0]
            return inner.loss(y, inner.mean(y, key, count) + gap) - rough

        return OuterDraws(self.outer, model.outer, plan.outer).source(loss, key, block_size)

    def extrapolation(
        self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation:
        """The fitted loss, moved a little toward a mean of inner draws and a little away from it.

        The difference takes out the fit's error to first order. The second order is what their
        mean shows beyond a move by inner noise alone.
        """
        inner, count = Inner.of(model._with_present_inside(key), key), self._fitting.n_inner
        outer = OuterDraws(self.outer, model.outer, plan.outer)
        fitted = self.source(model, plan, key, budget.batch_size)

        def parts(x: PyTree) -> tuple[Array, Array, Array]:
            loss, (y, (key, _)) = fitted.loss(x), x
            draw = nested_draw(stop_gradient(inner), stop_gradient(y), key, count)
            return loss, draw.loss - stop_gradient(loss), draw.gap

        some = stop_gradient(fitted)._draw_lanes(
            key, jnp.int32(0), jnp.arange(LANES, dtype=jnp.int32)
        )[0]
        losses, _, gaps = stop_gradient(
            jax.vmap(parts)(jax.tree.map(lambda x: x[:PILOT_ROWS], some))
        )
        # Beyond a fraction of the tail's scale, inner noise would blur the first order.
        step = jnp.fmin(0.2 * losses.std() / jnp.sqrt(jnp.mean(gaps**2)), 0.5)
        step = jnp.maximum(step, 1e-3)

        def source_at(moves: Array) -> Source:
            def loss(x: PyTree) -> Array:
                base, residual, gap = parts(x)
                return base + moves[0] * residual + moves[1] * gap

            return outer.source(loss, key, budget.batch_size)

        return Extrapolation(
            source_at,
            step * jnp.asarray([[0, 0], [1, 0], [-1, 0], [0, 1]], step.dtype),
            jnp.asarray([0, 0.5, -0.5, 0], step.dtype) / step,
            jnp.asarray([0, -0.5, -0.5, 1], step.dtype) / step**2,
            Status.POOR_FIT,
            # Four settings, each with three means of inner draws.
            12 * count.astype(float),
        )

    def _rows(self, call: Call) -> int:
        return self.n_fit or (
            _ROWS_FOR_A_TOLERANCE if call.may_stop else max(call.n // 4, 4 * LEAST_ROWS)
        )

    def prepare(self, model: NestedLoss, call: Call, key: PRNGKeyArray) -> Self:
        prepared = super().prepare(model, call, key)
        name, rows = "factors" if self.basis is None else "basis", self._rows(call)

        def regressors(y: PyTree) -> Array:
            state = y if self.factors is None else self.factors(y)
            return as_vector(name, state if self.basis is None else self.basis(state), model._dtype)

        y = jax.eval_shape(lambda outer: sample(outer, key), model.outer)
        traced, network = trace_afresh(name, regressors, in_order_of(model.outer, y)), None
        if self.network is not None:
            network = traced_network(self.network, self.optimizer, traced.output)
        counts = jnp.asarray(float(rows)), jnp.int32(self.n_inner)
        return with_fields(
            prepared,
            **dict.fromkeys(_ARGUMENTS),
            _fitting=Fitting(*counts, traced, network, self.truncation, self.basis is not None),
            _present_draws=jnp.asarray(float(self.n_present or rows * self.n_inner)),
        )

    def work(self, model: NestedLoss, call: Call) -> float:
        return work_of(model.inner, 2 * self._rows(call) * self.n_inner) + work_of(None, call.n)

    def cost_of_a_draw(self, n: Array) -> Array:
        return 2 * self._fitting.n_inner.astype(float)

    def run(self, model: NestedLoss, request: Request, key: PRNGKeyArray, state: PyTree) -> Run:
        """Fit, draw the fitted loss, and check the fit."""
        fit_key, check_key, present_key, key = jax.random.split(key, 4)
        inner, how = Inner.of(model, key), stop_gradient(self._fitting)
        request = request.with_blocks_up_to(largest_block(one_draw(model.outer, key)))
        pilot, request, state = pilot_or_resumed(
            self.outer.plan, model._stand_in(key), request, key, stop_gradient(state)
        )
        if not isinstance(state, RegressionState | None):
            raise wrong_state(state)
        outer = OuterDraws(self.outer, model.outer, pilot.plan)
        n_check, engine = how.n, request.budget.engine
        if state is not None:
            how = dataclasses.replace(how, n=state.n_fit)
            fit_key = jax.random.wrap_key_data(state.fit_key, impl=jax.random.key_impl(key))
            check_key, present_key = (resumed_key(x, state.steps) for x in (check_key, present_key))
        predict = fit(inner, outer, how, fit_key, engine)

        source = outer.source(
            fitted_loss(inner, predict, how.n_inner), key, request.budget.batch_size
        )
        liability = Liability(model.present, present_key, inner.dtype, request)
        fitted, replay = stream(
            source,
            liability.request_for_the_rest(),
            key,
            state and state.summary,
            is_done=liability.ends_run(_RUN_SHARE),
        )

        tail = stop_gradient(request.level).tail(inner.dtype)
        allowed = request.tolerance and liability.stderr_for(fitted, _CHECK_SHARE)
        twins, n_checked = check_fit(
            stop_gradient(inner), stop_gradient(outer), predict, fitted, tail, how.n_inner,
            check_key, n_check, engine, allowed,
        )  # fmt: skip
        cost = ((how.n + n_checked + PILOT_ROWS) * how.n_inner.astype(float)).astype(inner.dtype)
        if state is not None:
            n_checked, cost = n_checked + state.n_checked, cost + state.cost
            twins = twins.pooled_with(
                state.twins, (state.n_checked / n_checked).astype(inner.dtype)
            )
        present, less = liability.estimated(self._present_draws, fitted, state and state.present)
        kept = RegressionState(
            fitted.state, jax.random.key_data(fit_key), how.n, twins, n_checked, present, cost
        )
        estimate = checked_estimate(fitted, kept, self.debias)
        pilot_cost = jnp.asarray(pilot.cost, float) * PILOT_INNER_DRAWS
        plan = _FittedPlan(pilot.plan, predict, stop_gradient(inner))
        estimate, residual = after_pilot(estimate, pilot, pilot_cost), _residual(plan, how, source)
        return Run(estimate, source, replay, plan, less, estimate.es_bias, residual)


def _residual(plan: _FittedPlan, how: Fitting, source: Source) -> Traced:
    """The true loss less the fitted one, from inner draws that the derivative does not use."""

    def residual(x: PyTree) -> Array:
        y, (key, _) = x
        mean = plan.inner.means(y, fold_in(key, jnp.int32(1)), how.n_inner, how.n_inner)[0]
        return plan.inner.terms(y)[1] * (mean - plan.predict(y))

    return trace("cashflow", residual, one_row_of(source.draw.output[0]))


def fitted_loss(inner: Inner, predict: Traced, n_inner: Array) -> Callable[[PyTree], Array]:
    """Its derivatives are those of the true loss, from `n_inner` fresh inner draws."""

    def loss(x: PyTree) -> Array:
        y, (key, _) = x
        return inner.loss(y, inner.differentiable(predict(stop_gradient(y)), y, key, n_inner))

    return loss
