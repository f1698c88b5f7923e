"""Parquet, through the optional pyarrow. Messages call its rows lines."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from cachefolio.lab.traces import hints
from cachefolio.lab.traces.chunks import Chunk, Row
from cachefolio.lab.traces.formats import records
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.source import Source

_BATCH_ROWS = 1024


def matches(source: Source) -> bool:
    return source.content.head.startswith(b"PAR1\x15")


def read(source: Source) -> Iterator[Chunk]:
    return source.gather(_rows(source))


def _rows(source: Source) -> Iterator[Row]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise TraceError("reading Parquet needs pyarrow: pip install pyarrow") from None
    try:
        table = pyarrow.parquet.ParquetFile(source.content.seekable(), buffer_size=1 << 20)
        sample = list(islice(_records(table, None), records.SAMPLE_RECORDS))
        chosen = records.choose_fields(source, sample)
        read = [*chosen.roles.values()]
        if hints.FIELD in table.schema_arrow.names:
            read += [hints.FIELD, chosen.time or hints.FIELD]
        needed = [
            column
            for column in table.schema_arrow.names
            if any(f"{name}.".startswith(f"{column}.") for name in read)
        ]
        yield from records.rows(source, chosen, _records(table, needed))
    except TraceError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise TraceError(
            f"the Parquet file is truncated or damaged: {quoted(str(error))}"
        ) from None


def _records(table: Any, columns: list[str] | None) -> Iterator[records.Record]:
    number = 0
    for batch in table.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
        for cells in zip(*map(_values, batch.columns), strict=True):
            number += 1
            yield number, records.flatten(dict(zip(batch.schema.names, cells, strict=True)))


def _values(column: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):
        # As text in UTC, since Python's own times have no nanoseconds.
        column = column.cast(pyarrow.timestamp(column.type.unit)).cast(pyarrow.string())
    return column.to_pylist()
