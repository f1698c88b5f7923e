"""An opened trace, as the reader of a format sees it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from cachefolio.caching.hints import Hints
from cachefolio.lab.traces import columns, hints, web_columns
from cachefolio.lab.traces.chunks import Chunk, Row, gather
from cachefolio.lab.traces.content import Content
from cachefolio.lab.traces.delimiters import WHOLE_LINE
from cachefolio.lab.traces.layout import Layout, detect_layout
from cachefolio.lab.traces.log import Log
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.problems import Skipped, TraceError, quoted
from cachefolio.lab.traces.text import Text, detect_encoding
from cachefolio.lab.traces.values import Cells

_FIXED_DELIMITERS = {"keys": WHOLE_LINE, "lirs": WHOLE_LINE, "tsv": "\t"}


class Source:
    def __init__(
        self, content: Content, options: TraceOptions, sized: bool, chains: bool, skipped: Skipped
    ) -> None:
        self.content = content
        self.options = options
        self.sized = sized
        self.chains = chains
        self.skipped = skipped
        self.encoding = options.encoding or detect_encoding(content.head)
        self.cells = Cells(options.decimal_mark, options.time_unit)
        self.columns_read: dict[str, str] = {}
        self.warnings: set[str] = set()

    @cached_property
    def text(self) -> Text:
        return Text(self.content.blocks, self.encoding or "utf-8", self.warnings)

    @cached_property
    def log(self) -> Log:
        return Log(self.text)

    @cached_property
    def layout(self) -> Layout:
        delimiter = _FIXED_DELIMITERS.get(self.options.format or "", self.options.delimiter)
        return detect_layout(self.text.sample, delimiter, self.options)

    def choose_columns(
        self, names: Sequence[str], sample: Sequence[Sequence[str]], line: int, **usual: int
    ) -> dict[str, int]:
        """Choose as `columns.choose` does, and keep the choice for the user to see."""
        try:
            usual = usual or self._web_columns(names, sample)
            chosen = columns.choose(
                names, sample, self.options, usual, sized=self.sized, chains=self.chains
            )
        except TraceError as error:
            raise TraceError(f"line {line:,}: {error}") from None
        for role, index in sorted(chosen.items(), key=lambda item: item[0] != "key"):
            name = quoted(names[index]) if names[index] else str(index + 1)
            if role.startswith(hints.ROLE):
                role = hints.ROLE + quoted(role.removeprefix(hints.ROLE))
            self.columns_read[role] = name
        self.cells.hint_roles = [role for role in chosen if role.startswith(hints.ROLE)]
        self.warnings.update(columns.doubts(names, sample, chosen))
        return chosen

    def _web_columns(self, names: Sequence[str], sample: Sequence[Sequence[str]]) -> dict[str, int]:
        """A table or JSON is no web log if it has a key other than the URL, or operations."""
        if wanted := self.options.key_column:
            has_other_key = not web_columns.is_url(names[columns.find(wanted, names, "key")])
        else:
            has_other_key = any(map(web_columns.is_other_key, names))
        return {} if has_other_key or self.options.op_column else web_columns.find(names, sample)

    def hints_of(self, given: object, row: Row) -> Hints | None:
        """Add a record's own hints to those that its row has from --hint-column."""
        if not given:
            return row.hints
        own = hints.of_field(given)
        both = own | row.hints if row.hints and isinstance(own, dict) else own
        return self.cells.checker.check(both, row.line) or row.hints

    def data_blocks(self) -> Iterator[list[str]]:
        """Yield the lines below a table's header."""
        for line in self.layout.preamble:
            self.skipped.add("a title, a comment or units above the data", line)
        return self.text.blocks(self.layout.skip)

    def gather(self, rows: Iterable[Row]) -> Iterator[Chunk]:
        costed = self.options.cost_column is not None
        return gather(rows, self.skipped, self.sized, costed, self.chains)
