"""Programs import these from here, to give `simulate` a capacity in bytes."""

from cachefolio.caching.capacity import Capacity, Percentage, format_bytes, parse_capacity

__all__ = ["Capacity", "Percentage", "format_bytes", "parse_capacity"]
