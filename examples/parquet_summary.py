"""VaR and ES of a Parquet file that need not fit in memory, read batch by batch. It needs PyArrow.

    python examples/parquet_summary.py FILE COLUMN

With no arguments it writes a file of its own first, whose rows are ordered by regime.
"""

import pathlib
import sys
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import jaxrisk


def summarise(path, column, alpha=(0.99, 0.999)):
    summary = jaxrisk.Summary.empty(alpha)
    for batch in pq.ParquetFile(path).iter_batches(batch_size=2**18, columns=[column]):
        summary = summary.add(batch[column])
    return summary.estimate()


def write_regimes(path, rows):
    rng, schema = np.random.default_rng(0), pa.schema([("loss", pa.float64())])
    with pq.ParquetWriter(path, schema) as file:
        for scale in (1.0, 1.0, 3.0, 0.5):
            file.write_table(pa.table({"loss": scale * rng.lognormal(size=rows // 4)}))


def main(rows=2**23):
    with tempfile.TemporaryDirectory() as folder:
        write_regimes(path := pathlib.Path(folder) / "losses.parquet", rows)
        return summarise(path, "loss")


if __name__ == "__main__":
    print(summarise(*sys.argv[1:3]) if sys.argv[1:] else main())
