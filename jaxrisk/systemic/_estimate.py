"""The result of every allocation method."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    Columns,
    LaneErrors,
    Result,
    Status,
    critical_value,
    figure_columns,
    key_column,
)


class AllocationInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high).

    Attributes:
        allocation: For each member's cash.
        risk: For their total.
        multiplier: For the Lagrange multiplier.
    """

    allocation: tuple[Array, Array]
    risk: tuple[Array, Array]
    multiplier: tuple[Array, Array]


class AllocationEstimate(Result):
    """An allocation with its errors. Arrays have the axes of any scenarios first.

    Attributes:
        allocation: The cash that each member holds.
        risk: The systemic shortfall risk: the sum of the allocation.
        multiplier: The Lagrange multiplier: the cash saved for each unit of E[l] tolerated.
        allocation_stderr: The standard error of each member's cash.
        risk_stderr: That of the risk.
        multiplier_stderr: That of the multiplier.
        covariance: Of the errors of the allocation and then the multiplier, so d + 1 square.
        cost: How many times the model's loss, or its cash flow, was evaluated.
        allocation_bias: For a nested loss, how far inner noise has raised each member's cash. The
            error bars leave it out. Else None.
    """

    allocation: Array
    risk: Array
    multiplier: Array
    allocation_stderr: Array
    risk_stderr: Array
    multiplier_stderr: Array
    covariance: Array
    cost: Array
    allocation_bias: Array | None = eqx.field(default=None, kw_only=True)
    _degrees_of_freedom: float = eqx.field(static=True, default=math.inf, kw_only=True)

    @classmethod
    def _of(
        cls, status: Array, figures: Array, covariance: Array, lanes: LaneErrors | None, **rest: Any
    ) -> Self:
        """`figures`, `covariance` and `lanes` list the allocation, the multiplier and the risk."""
        unusable = status == int(Status.NAN_LOSS)
        figures = figures * jnp.where(unusable, jnp.nan, 1).astype(figures.dtype)
        covariance = jnp.where(unusable, jnp.nan, covariance)
        errors = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
        places = {"allocation": slice(-2), "multiplier": -2, "risk": -1}
        return cls(
            status=status,
            allocation=figures[:-2],
            multiplier=figures[-2],
            risk=figures[-1],
            allocation_stderr=errors[:-2],
            multiplier_stderr=errors[-2],
            risk_stderr=errors[-1],
            covariance=covariance[:-1, :-1],
            _lane_errors=lanes
            and {
                name: LaneErrors(lanes.terms[at], lanes.stderr[at]) for name, at in places.items()
            },
            **rest,
        )

    def interval(self, confidence: float = 0.95) -> AllocationInterval:
        """Confidence intervals, for each figure by itself."""
        z = critical_value(confidence, self._degrees_of_freedom)

        def around(value: Array, stderr: Array) -> tuple[Array, Array]:
            return value - z * stderr, value + z * stderr

        return AllocationInterval(
            around(self.allocation, self.allocation_stderr),
            around(self.risk, self.risk_stderr),
            around(self.multiplier, self.multiplier_stderr),
        )

    def _row_status(self) -> Array:
        rows = self.allocation.shape[-1] + 1
        return jnp.broadcast_to(self.status[..., None], (*self.status.shape, rows))

    def _columns(self) -> Columns:
        def rows(total: Array, members: Array) -> Array:
            return jnp.concatenate([total[..., None], members], axis=-1)

        interval = self.interval(0.95)
        names = ["total", *map(str, range(self.allocation.shape[-1]))]
        return key_column("member", np.tile(names, self.status.size)) | figure_columns(
            "allocation",
            rows(self.risk, self.allocation),
            rows(self.risk_stderr, self.allocation_stderr),
            list(map(rows, interval.risk, interval.allocation)),
        )
