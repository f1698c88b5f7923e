"""A folder of files in front of a slow origin, which never outgrows its budget in bytes.

    python examples/disk_cache.py ORIGIN FOLDER --budget 1000000 [--url URL] a.bin b.bin a.bin

All that `DiskCache` needs from you is a source: one file's size, and a way to read it.
"""

import argparse
import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from cachefolio.client import CachefolioError
from cachefolio.integrations.disk import Description, DiskCache, ServiceAdvisor


@dataclass
class SlowFile:
    """Stands for an object in a store: it never changes, and each download starts with a delay."""

    path: Path
    delay: float

    def describe(self) -> Description:
        return Description(self.path.stat().st_size)

    def open(self) -> BinaryIO:
        time.sleep(self.delay)
        return self.path.open("rb")

    stream = open


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the SHA-256 of files, through a cache.")
    parser.add_argument("origin", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--budget", type=int, required=True, help="in bytes")
    parser.add_argument("--url", help="of the service; without it, decide in this process")
    parser.add_argument("--delay", type=float, default=0.2, help="of the origin, in seconds")
    flags = parser.parse_args()

    def checksum(name: str) -> str:
        with cache.open(name, SlowFile(flags.origin / name, flags.delay)) as file:
            return f"{hashlib.sha256(file.read()).hexdigest()}  {name}"

    try:
        advisor = ServiceAdvisor(flags.url, "files") if flags.url else None
        cache = DiskCache(flags.folder, flags.budget, advisor=advisor)
        with ThreadPoolExecutor(4) as threads:
            print(*threads.map(checksum, flags.names), cache.info(), sep="\n")
    except (OSError, ValueError, CachefolioError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
