"""Reading JSON files, and an image's metadata by the inheritance principle."""

import json
import logging
import math
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from bids_msseg.dataset.tables import MOST_BYTES, MOST_DIGITS
from bids_msseg.errors import InputError

logger = logging.getLogger(__name__)

MOST_LEVELS = 100
_AS_ZEROS = bytes.maketrans(b"123456789E", b"000000000e")
_LARGE_EXPONENT = re.compile(rb"e\+?000+[\s,\]}]")


def read_json_object(path: Path) -> dict[str, Any]:
    """The object in a JSON file, which may be UTF-8 or UTF-16 and have a byte order mark."""
    too_deep = InputError(f"{path} is nested over {MOST_LEVELS} levels deep. Correct it in a text editor.")
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"it has over {MOST_BYTES // 10**6} MB")
        data = path.read_bytes()
        # Checking each number is slow, and only a file with a long run of digits or a large exponent needs it.
        masked = data.translate(_AS_ZEROS)
        doubtful = b"0" * (MOST_DIGITS // 3) in masked or _LARGE_EXPONENT.search(masked) or b"\0" in data
        content = (
            json.loads(data, parse_int=_checked(int), parse_float=_checked(float)) if doubtful else json.loads(data)
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it in a text editor.") from error
    except RecursionError:
        raise too_deep from None
    if data.count(b"[") + data.count(b"{") > MOST_LEVELS and _depth(content) > MOST_LEVELS:
        raise too_deep
    if not isinstance(content, dict):
        raise InputError(f'{path} does not hold a JSON object. Write it as {{"key": "value"}}.')
    return content


def _checked(kind: Callable[[str], float]) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if len(text) > MOST_DIGITS or math.isinf(float(text)):
            raise ValueError(f"the number {text[:12]}... is too long or too large")
        return kind(text)

    return parse


def _depth(content: Any) -> int:
    depth, level = 0, [content]
    while containers := [each for each in level if isinstance(each, dict | list)]:
        depth += 1
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
    return depth


def name_parts(path: Path) -> list[str]:
    """The `key-value` pairs of a file name, and last its suffix."""
    return path.name.split(".")[0].split("_")


def metadata_reader(root: Path) -> Callable[[Path], dict[str, Any]]:
    """A function from an image under `root` to its metadata. It lists each folder and reads each file once."""
    sidecars_in = cache(lambda folder: sorted(folder.glob("*.json"), key=lambda path: len(name_parts(path))))
    read = cache(_read_or_warn)

    def metadata(image: Path) -> dict[str, Any]:
        parts = name_parts(image)
        merged: dict[str, Any] = {}
        for folder in reversed(image.relative_to(root).parents):
            for sidecar in sidecars_in(root / folder):
                if name_parts(sidecar)[-1] == parts[-1] and set(name_parts(sidecar)) <= set(parts):
                    merged |= read(sidecar)
        return merged

    return metadata


def _read_or_warn(sidecar: Path) -> dict[str, Any]:
    try:
        return read_json_object(sidecar)
    except InputError as error:
        logger.warning("%s Its metadata are left out.", error)
        return {}
