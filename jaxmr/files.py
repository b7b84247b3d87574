"""Writing a file whole or not at all, and who else may write it."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place only if the block ends well."""
    target = path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        named = error.filename if error.filename and Path(error.filename) != partial else path
        raise OSError(error.errno, error.strerror or str(error), str(named)) from None
    finally:
        partial.unlink(missing_ok=True)


def is_private(status: os.stat_result) -> bool:
    """Whether the user owns a file or folder, and nobody else may write to it. Windows does not say, and is trusted."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
