"""The miniature service, which kills itself after so many more writes of any kind.

The first argument is a file. A number in it starts the countdown.
"""

import os
import signal
import sys
from pathlib import Path

from cachefolio.store.journal import Journal
from cachefolio.store.store import Store
from cachefolio.values.file_store import FileStore
from tests.faults import miniature

WRITES = (FileStore, "put"), (Journal, "append"), (FileStore, "delete"), (Store, "delete")


def main():
    file = Path(sys.argv.pop(1))

    def counted(write):
        async def write_and_count(*arguments):
            result = await write(*arguments)
            if file.exists():
                if (left := int(file.read_text()) - 1) == 0:
                    file.unlink()
                    os.kill(os.getpid(), signal.SIGKILL)
                file.write_text(str(left))
            return result

        return write_and_count

    for owner, name in WRITES:
        setattr(owner, name, counted(getattr(owner, name)))
    miniature.main()
