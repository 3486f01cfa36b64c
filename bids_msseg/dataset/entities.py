"""The participants and sessions that a dataset has folders for, and those that the user asked for."""

import logging
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from bids_msseg.errors import InputError

logger = logging.getLogger(__name__)

LABEL = re.compile(r"[A-Za-z0-9+]+")


def folder_labels(parent: Path, prefix: str) -> list[str]:
    """The labels of the folders `<prefix><label>` in `parent`, sorted."""
    with os.scandir(parent) as entries:
        names = sorted(entry.name for entry in entries if entry.name.startswith(prefix) and entry.is_dir())
    labels = []
    for name in names:
        if LABEL.fullmatch(label := name.removeprefix(prefix)):
            labels.append(label)
        else:
            logger.warning("%s is left out: a BIDS label has only letters and digits. Rename it.", parent / name)
    return labels


def select_labels(requested: Sequence[str] | None, existing: Collection[str], prefix: str, root: Path) -> list[str]:
    """The requested labels, or else all. One that does not exist is an error that lists those that do."""
    if requested is None:
        return sorted(existing)
    if unknown := sorted(set(requested) - set(existing)):
        missing = ", ".join(prefix + label for label in unknown)
        raise InputError(f"{root} has no {missing}. The labels to choose from are: {listed(sorted(existing))}.")
    return sorted(set(requested))


def listed(names: Sequence[str], most: int = 30) -> str:
    return (", ".join(names[:most]) or "none") + (f" and {len(names) - most} more" if len(names) > most else "")


def natural_order(label: str) -> tuple[list[str | int], str]:
    """A sort key that puts 2 before 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", label))], label
