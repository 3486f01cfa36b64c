"""Writing a file whole or not at all, and telling whether it has changed."""

import hashlib
import os
import uuid
from pathlib import Path

from bids_msseg.stopping import uninterrupted


def atomic_write(path: Path, data: bytes | str) -> None:
    """Replace `path` in one step, creating its folder. Text is written as UTF-8."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with uninterrupted():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(data.encode(errors="backslashreplace") if isinstance(data, str) else data)
                # Network file systems may report a full disk only now.
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def file_digest(path: Path) -> str | None:
    """The SHA-256 of its content, or None if it cannot be read. Whoever then opens the file names the cause."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
