"""Reading traces as a stream of chunks, whatever their format, encoding and compression.

for chunk in Trace("access.log.gz", sized=True):
    chunk.removed, chunk.keys, chunk.sizes

A chunk's requests follow the invalidations in `removed`. `TraceOptions` says what the content does
not, as in `Trace(path, TraceOptions(key_column="model"))`, and `notes()` tells how the trace was
read. Anything unreadable raises `TraceError`.
"""

from cachefolio.lab.traces.chunks import Chunk
from cachefolio.lab.traces.formats import FORMATS
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.problems import TraceError
from cachefolio.lab.traces.trace import Trace, read_keys

__all__ = ["FORMATS", "Chunk", "Trace", "TraceError", "TraceOptions", "read_keys"]
