"""Where compiled programs are kept between runs. A failure here only ever costs a compilation."""

import contextlib
import hashlib
import hmac
import logging
import os
import platform
import re
import sys
import uuid
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path

from bids_msseg import runtime

# A container names here the folder of the programs that were compiled with it.
BAKED_VARIABLE = "BIDS_MSSEG_BAKED_DIR"
KEPT_VARIABLE = "BIDS_MSSEG_PROGRAMS_DIR"
IN_OUTPUT = ".compiled"
SECRET = "secret"
# What Intel's processors have had since 2013, and AMD's since 2017.
COMMON, COMMON_FEATURES = "x86-64-v3", {"avx2", "fma", "f16c", "bmi1", "bmi2", "abm", "movbe"}
_SEAL_BYTES = 32
logger = logging.getLogger(__name__)


def keep_with(output_dir: Path) -> None:
    """A container's home is gone after the run, so there programs go to the output folder unless told otherwise."""
    if os.environ.get(BAKED_VARIABLE) and not {"XDG_CACHE_HOME", runtime.WORK_VARIABLE} & set(os.environ):
        os.environ.setdefault(KEPT_VARIABLE, str(output_dir.absolute() / IN_OUTPUT))


def read(name: str) -> Iterator[bytes]:
    """Each intact copy of the program that this processor can run, and that no other user could have changed."""
    for folder in filter(None, (baked := _baked_folder(), own_folder())):
        try:
            with (folder / name).open("rb") as file:
                content, status = file.read(), os.fstat(file.fileno())
        except OSError:
            continue
        trusted = folder == baked or (status.st_uid in (os.getuid(), 0) and not status.st_mode & 0o022)
        if trusted and hmac.compare_digest(content[:_SEAL_BYTES], _seal(name, program := content[_SEAL_BYTES:])):
            yield program


def write(name: str, program: bytes) -> None:
    """The file appears whole or not at all, so a killed job spoils nothing."""
    # After an upgrade in mid-run, there is no telling which code the program came from.
    if (folder := own_folder()) is None or _sources() != _SOURCES_AT_START:
        return
    partial = folder / f".{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_seal(name, program) + program)
        partial.chmod(0o644)
        partial.replace(folder / name)
    except OSError as error:
        logger.debug("A compiled program was not kept: %s", error)
        with contextlib.suppress(OSError):
            partial.unlink()


def own_folder() -> Path | None:
    """A folder for each kind of processor and number of threads: a cluster's nodes share a home, but not code."""
    try:
        root = Path(os.environ.get(KEPT_VARIABLE) or runtime.cache_root() / "compiled")
    except (RuntimeError, KeyError):
        return None
    processor = _digest(platform.machine(), *sorted(_features()))
    # Without a home, "~" stays unexpanded and would become a folder in the working directory.
    return root / _build() / f"{processor}-{runtime.thread_count()}" if root.is_absolute() else None


def _baked_folder() -> Path | None:
    root = os.environ.get(BAKED_VARIABLE)
    return Path(root, _build(), COMMON) if root and _features() >= COMMON_FEATURES else None


def _seal(name: str, program: bytes) -> bytes:
    """A checksum. A container adds a secret of its own, since its programs travel with the outputs."""
    root = os.environ.get(BAKED_VARIABLE)
    secret = runtime.system_text(Path(root, SECRET)) if root else ""
    return hmac.digest((secret + name).encode(), program, "sha256")


@cache
def _features() -> frozenset[str]:
    line = re.search(r"^(flags|Features).*", runtime.system_text("/proc/cpuinfo"), re.MULTILINE)
    return frozenset(line[0].split() if line else ())


@cache
def _build() -> str:
    """All that decides what a function compiles to, besides its arguments. Programs are found without tracing."""
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "optax")]
    options = [f"{name}={value}" for name, value in sorted(os.environ.items()) if re.match("XLA_FLAGS|JAX_DEF", name)]
    return _digest(str(sys.version_info[:2]), *libraries, *options, _SOURCES_AT_START)


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:12]


def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(runtime.__file__).parent.rglob("[!.]*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCES_AT_START = _sources()
