"""Finding the atlas, and fetching it the first time."""

import hashlib
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from bids_msseg.atlas.labels import packaged_file
from bids_msseg.atlas.store import INDEX, PLAIN_FORMAT, check_vacant, read_index, save_atlas
from bids_msseg.errors import InputError
from bids_msseg.locks import locked
from bids_msseg.runtime import cache_root, user_cache
from bids_msseg.stopping import scratch_folder

ATLAS_VARIABLE = "BIDS_MSSEG_ATLAS_DIR"
OFFLINE_REMEDY = (
    "On a machine with a network, run `bids-msseg-tools atlas FOLDER`, copy that folder here, "
    f"and name it with --atlas-dir or {ATLAS_VARIABLE}."
)
logger = logging.getLogger(__name__)


def atlas_folder(atlas_dir: Path | str | None) -> Path:
    """The named atlas, else the one in the environment variable, else the user's cached copy."""
    named = atlas_dir or os.environ.get(ATLAS_VARIABLE)
    if not named:
        return prepare_atlas(None)
    read_index(Path(named))
    return Path(named)


def present_atlas(atlas_dir: Path | str | None) -> Path | None:
    """As `atlas_folder`, but nothing is fetched: None where no atlas is named or cached."""
    if named := atlas_dir or os.environ.get(ATLAS_VARIABLE):
        return Path(named)
    return index.parent if os.access(index := default_file(INDEX), os.R_OK) else None


def default_file(name: str) -> Path:
    """In the user's cache, or if it is not there yet, wherever caches are to go."""
    path = Path(f"atlas-v{PLAIN_FORMAT}", name)
    return own if os.access(own := user_cache() / path, os.R_OK) else cache_root() / path


def prepare_atlas(folder: Path | None, wheel: Path | None = None) -> Path:
    """Make sure that `folder` (by default in the user's cache) holds an atlas, converting the wheel if need be."""
    folder = folder or default_file(INDEX).parent
    try:
        if not (folder / INDEX).exists():
            check_vacant(folder)
            _convert_once(folder.resolve(), wheel)
    except OSError as error:
        raise InputError(f"The atlas cannot be written to {folder} ({error}). {OFFLINE_REMEDY}") from error
    read_index(folder)
    return folder


def _convert_once(folder: Path, wheel: Path | None) -> None:
    from bids_msseg.atlas.conversion import convert_wheel

    manifest = json.loads(packaged_file("manifest.json").read_text(encoding="utf-8"))
    with locked(folder.with_name(f".{folder.name}.lease"), "The atlas"):
        if (folder / INDEX).exists():  # Another job got the lock first.
            return
        with nullcontext(wheel) if wheel else downloaded("the atlas", manifest) as path:
            check_wheel(path, manifest)
            logger.info("Converting the atlas into %s", folder)
            save_atlas(convert_wheel(path, manifest), folder)


@contextmanager
def downloaded(name: str, manifest: dict[str, Any]) -> Iterator[Path]:
    """The manifest's wheel, in a temporary folder."""
    logger.info("Downloading %s (%s). This happens once.", name, manifest["requirement"])
    with scratch_folder(Path(tempfile.gettempdir(), f"bids-msseg-{uuid.uuid4().hex}")) as scratch:
        yield _download(manifest, scratch)


def _download(manifest: dict[str, Any], scratch: Path) -> Path:
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary", ":all:", "--no-input"]
    command += ["--python-version", manifest["python_version"], "--platform", manifest["platform"]]
    command += ["--disable-pip-version-check", "--retries", "2", "--dest", str(scratch), manifest["requirement"]]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    if process.returncode:
        # After a fault of the network, pip's last line only says that there is no such package.
        lines = process.stderr.strip().splitlines() or ["it gave no reason"]
        faults = [line for line in lines if re.search("Retrying|Could not fetch|SSL|Proxy|HTTP error", line)]
        hint = "Behind a proxy, set HTTPS_PROXY, and PIP_CERT if it has its own certificate. " * bool(faults)
        cause = re.sub(r".*broken by ", "", (faults or lines)[-1])
        raise InputError(f"pip could not download {manifest['requirement']} ({cause}). {hint}{OFFLINE_REMEDY}")
    return next(scratch.glob("*.whl"))


def check_wheel(wheel: Path, manifest: dict[str, Any]) -> None:
    remedy = f"Download {manifest['requirement']} again, for Python {manifest['python_version']} on Linux x86-64."
    if not wheel.is_file():
        raise InputError(f"{wheel} does not exist. {remedy}")
    if hashlib.sha256(wheel.read_bytes()).hexdigest() != manifest["sha256"]:
        raise InputError(f"{wheel.name} does not have the expected SHA-256, so it was not used. {remedy}")
