"""The sizes of a default fit, from the size of its data."""

from typing import NamedTuple

import numpy as np

from jaxrisk.learn._data._rows import TrainingData
from jaxrisk.learn._training._rounds import Schedule

_ROUNDS = 40
_MOST_HELD_OUT = 2**15
# Beyond this many rows taken, training grows only to give every stored row a few turns.
_AMPLE_ROWS = 2**25
_FEWEST_EPOCHS = 4
_WARM_SHARE = 0.25


class Sizes(NamedTuple):
    schedule: Schedule
    learning_rate: float
    width: int
    ensemble: int
    held_out_rows: int

    @classmethod
    def of(
        cls,
        data: TrainingData,
        epochs: int | None,
        batch_size: int | None,
        ensemble: int | None,
        *,
        warm: bool,
    ) -> "Sizes":
        """Batches and their number both grow like the root of the rows."""
        rows, stored = data.rows, data.simulator is None
        if epochs is not None and not stored:
            raise ValueError("`epochs` counts passes over stored rows. For a simulator, set `n`.")
        # A fresh row is used once, where a stored one is used about thirty times.
        worth = rows if stored else rows / 32
        usual_batch = int(2 ** np.clip(np.round(np.log2(worth) / 2 + 0.4), 7, 11))
        held_out = min(rows // (5 if rows <= 2**14 else 10), _MOST_HELD_OUT)
        rounds = _ROUNDS
        if not stored:
            held_out, total = min(len(data.layout.order), _MOST_HELD_OUT), rows
        elif epochs is not None:
            total = epochs * (rows - held_out)
        else:
            total = min(20 * max(rows, 2000) ** 0.5 * usual_batch, _AMPLE_ROWS)
            # Rounds keep their length, or scoring the held-out rows would rival a warm training.
            share = _WARM_SHARE if warm else 1
            total, rounds = share * max(total, _FEWEST_EPOCHS * rows), round(share * _ROUNDS)
        if ensemble is None:
            ensemble = 1 if not stored or rows > 2**17 else 5 if rows <= 2**14 else 3
        return cls(
            schedule=Schedule.of(int(total), batch_size or usual_batch, rounds, averaged=True),
            learning_rate=0.005 if warm else 0.01,
            width=32 if worth * data.inputs.columns < 2**22 else 64,
            ensemble=ensemble,
            held_out_rows=held_out,
        )

    @property
    def steps(self) -> int:
        return self.schedule.steps * self.schedule.rounds

    def divided(self, member: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a member holds out, and the rest. The members take turns through them."""
        first = member % (len(order) // self.held_out_rows) * self.held_out_rows
        held_out, rest = np.split(np.roll(order, -first), [self.held_out_rows])
        return held_out, rest
