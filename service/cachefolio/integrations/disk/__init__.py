"""A folder of downloaded files with a budget in bytes. docs/fsspec.md is the manual."""

from cachefolio.integrations.disk.cache import DiskCache, DiskCacheInfo
from cachefolio.integrations.disk.service import ServiceAdvisor
from cachefolio.integrations.disk.source import Description, Source

__all__ = ["Description", "DiskCache", "DiskCacheInfo", "ServiceAdvisor", "Source"]
