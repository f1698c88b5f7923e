"""What a user can say about a trace, where its content does not say it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    """Each field is the command-line flag of its name. A column is a name, or a number from 1."""

    format: str | None = None
    key_column: str | None = None
    size_column: str | None = None
    cost_column: str | None = None
    op_column: str | None = None
    ttl_column: str | None = None
    time_column: str | None = None
    host_column: str | None = None
    time_unit: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    limit: int | None = None
    hint_column: tuple[str, ...] = ()

    def columns(self) -> dict[str, str]:
        """Return the chosen columns by role."""
        roles = ("key", "size", "cost", "op", "ttl", "time", "host")
        return {role: name for role in roles if (name := getattr(self, f"{role}_column"))}
