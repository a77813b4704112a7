"""What a run on the host keeps of its losses, and what is read from that."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrisk._core import AnyArray
from jaxrisk._engine import lane_gaps
from jaxrisk._methods._host._lanes import BlockTop, RunningLanes
from jaxrisk._summaries import (
    Cells,
    Digest,
    DigestOptions,
    FixedLevel,
    LaneSums,
    SortedCells,
    TailEstimate,
    estimate_of,
    sample_of,
)
from jaxrisk.noise import LANES


class HostState(eqx.Module):
    """A run's `Digest` in float64, and then that of each lane if it has replicates, stacked.

    Without replicates, `lane_terms` are those of `RunningLanes`. Earlier releases kept none.
    """

    alpha: Array
    steps: Array
    digests: Digest
    lane_terms: np.ndarray | None = None


class Summariser(NamedTuple):
    """The kernel on the host. Its state is a list of digests, as in `HostState`."""

    level: FixedLevel
    options: DigestOptions
    replicated: bool

    @classmethod
    def of(cls, level: FixedLevel, weighted: bool, replicated: bool, only_top: bool) -> Self:
        tails = tuple(np.ravel(level.beyond).tolist())
        return cls(level, DigestOptions(tails, not weighted, only_top), replicated)

    def init(self) -> list[Digest]:
        return [Digest.empty()] * (1 + LANES * self.replicated)

    def resumed(self, state: HostState | None) -> list[Digest]:
        """The digests to go on from."""
        if state is None:
            return self.init()
        if np.shape(state.digests.used) != (len(self.init()),):
            raise ValueError(
                f"`state` does not fit this call: one of them has the {LANES} replicates of Sobol "
                "points, or a scenario axis, and the other has not."
            )
        return self.unpacked(state.digests)

    def __call__(
        self, losses: np.ndarray, weights: np.ndarray | None
    ) -> tuple[list[Digest], BlockTop | None]:
        """The summaries of one block, and without replicates its largest losses."""
        totals = losses if losses.ndim == 1 else losses.sum(1)
        lanes = [slice(lane, None, LANES) for lane in range(LANES * self.replicated)]
        digests = [
            Digest.of(totals[rows], None if weights is None else weights[rows], self.options)
            for rows in (slice(None), *lanes)
        ]
        return digests, None if lanes else BlockTop.of(totals, weights, digests[0].floor)

    def resumed_lanes(self, state: HostState | None) -> RunningLanes | None:
        """Those to go on from, or None if the run is to keep none."""
        if self.replicated or (state is not None and state.lane_terms is None):
            return None
        fresh = np.zeros((self.level.alpha.size, 2, LANES))
        return RunningLanes(fresh if state is None else np.asarray(state.lane_terms, float))

    def var(self, digests: list[Digest]) -> np.ndarray:
        """The VaRs alone, one for each level."""
        sample = self.sample(digests)
        with np.errstate(all="ignore"):
            return sample.quantiles(sample.mass * np.ravel(self.level.beyond))

    def merged(self, digests: list[Digest], others: list[Digest]) -> list[Digest]:
        with np.errstate(all="ignore"):
            return [a.merged(b, self.options) for a, b in zip(digests, others, strict=True)]

    def packed(self, digests: list[Digest]) -> Digest:
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda *x: np.stack(x), *(x.compact(self.options) for x in digests))

    def unpacked(self, packed: Digest) -> list[Digest]:
        rows = (jax.tree.map(lambda x, i=i: x[i], packed) for i in range(len(packed.used)))
        return self.merged(self.init(), [row.on(np) for row in rows])

    def estimate(self, digests: list[Digest], running: RunningLanes | None = None) -> TailEstimate:
        """In NumPy's float64."""
        lanes = _lane_sums(digests[1:]) if self.replicated else None
        with np.errstate(all="ignore"):
            return estimate_of(
                digests[0],
                self.level,
                self.options.normalize,
                lanes=lanes,
                lane_terms=running and running.terms,
                unbiased=True,
            )

    def sample(self, digests: list[Digest]) -> SortedCells:
        with np.errstate(all="ignore"):
            return sample_of(digests[0], self.options.normalize)

    def gains(self, digests: list[Digest], estimate: TailEstimate) -> list[np.ndarray]:
        """The effective draws beyond the VaR, and the factor by which each variance fell."""
        sample, n = self.sample(digests), digests[0].totals[0, 0]

        def one(var: AnyArray, es_stderr: AnyArray, tail: AnyArray) -> tuple[AnyArray, ...]:
            above, unit = sample.above(var)
            variance = above.square_mass - above.mass**2 / n
            if self.replicated:
                variance = np.sum(_lane_sums(digests[1:])(var)[0] ** 2)
            plain_es = (above.plain_square - above.excess**2 / n) * (unit / (n * tail)) ** 2
            pairs = (above.mass * (1 - above.mass / n), variance), (plain_es, es_stderr**2)
            return above.effective_draws, *(1.0 if a == b else a / b for a, b in pairs)

        with np.errstate(all="ignore"):
            figures = map(np.ravel, (estimate.var, estimate.es_stderr, self.level.beyond))
            return [x.reshape(estimate.var.shape) for x in np.array(list(map(one, *figures))).T]


def _lane_sums(lanes: list[Digest]) -> LaneSums:
    draws = np.array([lane.totals[0, 0] for lane in lanes])

    def gaps(var: AnyArray) -> np.ndarray:
        sums = np.array([_beyond(lane.filled, var) for lane in lanes]).T
        return lane_gaps(sums, draws)

    return gaps


def _beyond(cells: Cells, loss: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mass and the excess above `loss`, where each cell is read as uniform."""
    half = math.sqrt(3) * cells.spread
    top = cells.mean + half - loss
    share = np.where(top > 0, np.minimum(top / (2 * half), 1), 0)
    excess = np.where(share == 1, cells.mean - loss, np.where(top > 0, share * top / 2, 0))
    return np.sum(cells.mass * share), np.sum(cells.mass * excess)
