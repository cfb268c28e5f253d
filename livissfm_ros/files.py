"""Files that appear whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def whole_file(path: Path, contested: bool = False) -> Iterator[BinaryIO]:
    """Open `path` for writing; it replaces any earlier file only once the block has ended well.

    It is `contested` if another process may be writing the same content.
    """
    partial = path.with_name(f".{path.name}{uuid.uuid4().hex if contested else ''}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
