"""Where executables are kept between runs. A failure here only ever costs a compilation.

Loading one runs its code, so they come from two places only: a cache that no other user can write to, and the read-only
folder that a container image brings. Never from an output folder, since people copy those from each other.
"""

import contextlib
import hashlib
import logging
import os
import platform
import re
import stat
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from bids_msseg import __version__, runtime
from bids_msseg.stopping import uninterrupted

# A container names here the folder of the executables that were compiled when it was built.
BAKED_VARIABLE = "BIDS_MSSEG_BAKED_DIR"
KEPT_VARIABLE = "BIDS_MSSEG_PROGRAMS_DIR"
JAX_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_REMEDY = f"so every run compiles them again. Set {KEPT_VARIABLE} to a folder of your own on another file system."
_CHECKSUM_BYTES = 32
logger = logging.getLogger(__name__)


def keep_out_of(output_dir: Path) -> None:
    """Move the cache of this process and its workers elsewhere, if a setting puts it inside the output folder."""

    def is_inside(folder: Path | str | None) -> bool:
        return bool(folder) and Path(folder or "").resolve().is_relative_to(output_dir.resolve())

    if is_inside(os.environ.get(JAX_CACHE_VARIABLE)):
        logger.warning("%s is ignored: code is never loaded from an output folder.", JAX_CACHE_VARIABLE)
        del os.environ[JAX_CACHE_VARIABLE]
    if is_inside(root := _root()):
        elsewhere = _root(runtime.user_cache())
        os.environ[KEPT_VARIABLE] = os.devnull if elsewhere is None or is_inside(elsewhere) else str(elsewhere)
        logger.warning(
            "Compiled functions are not kept in %s, as code is never loaded from an output folder. %s",
            root,
            "Give --work-dir a folder outside it." if _root() is None else f"They go to {elsewhere}.",
        )


def read(name: str) -> Iterator[bytes]:
    """Each intact copy of an executable."""
    for folder in filter(None, (baked := baked_folder(), own_folder())):
        try:
            with (folder / name).open("rb") as file:
                status, checksum, content = os.fstat(file.fileno()), file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            continue
        if folder != baked and not _is_private(status):
            _warn_once(f"Other users can change the compiled functions in {folder}, {_REMEDY}")
        elif checksum == _checksum(name, content):
            yield content


def write(name: str, content: bytes, *, quiet: bool = False) -> None:
    """The file appears whole or not at all, so a killed job leaves no damaged one. `quiet` keeps a failure untold."""
    if (folder := own_folder()) is None:
        fault = f"There is no cache folder for compiled functions, so every run compiles them. Set {KEPT_VARIABLE}."
    else:
        with uninterrupted():
            fault = _write_private(folder / name, _checksum(name, content) + content)
    if fault and not quiet:
        _warn_once(fault)


def _write_private(path: Path, content: bytes) -> str:
    """Returns why the file could not be written, if so."""
    folder, partial = path.parent, path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        partial.touch(0o644, exist_ok=False)
        partial.write_bytes(content)
        if not _is_private(partial.stat()):
            return f"Other users can change the compiled functions in {folder}, {_REMEDY}"
        partial.replace(path)
    except OSError as error:
        return f"Compiled functions cannot be kept in {folder} ({error.strerror}), {_REMEDY}"
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return ""


def own_folder() -> Path | None:
    """A folder for each kind of processor: a cluster's nodes share a home, but not code."""
    root = _root()
    return root and root / __version__ / processor()


def baked_folder() -> Path | None:
    """XLA compiles for the very processor that it runs on, so an image's executables suit only that kind."""
    root = os.environ.get(BAKED_VARIABLE)
    return Path(root, processor()) if root else None


@cache
def processor() -> str:
    """A short name for the kind of processor, from its features."""
    line = re.search(r"^(flags|Features).*", runtime.system_text("/proc/cpuinfo"), re.MULTILINE)
    features = sorted(line[0].split()) if line else []
    return hashlib.sha256(" ".join([platform.machine(), *features]).encode()).hexdigest()[:12]


def _root(cache_folder: Path | None = None) -> Path | None:
    """The folder of all kept executables: in `cache_folder`, or else where the environment says."""
    if cache_folder is None and (named := os.environ.get(KEPT_VARIABLE)):
        return None if named == os.devnull else Path(named).absolute()
    root = (cache_folder or runtime.cache_root()) / "compiled"
    # Without a home, "~" stays unexpanded and would become a folder in the working directory.
    return root if root.is_absolute() else None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)
