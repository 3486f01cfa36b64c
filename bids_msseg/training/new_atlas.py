"""The atlas folder that a training run makes, and the folder beside it for work in progress."""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from bids_msseg import __version__
from bids_msseg.atlas.store import Atlas, check_vacant, save_atlas

logger = logging.getLogger(__name__)


def work_folder(folder: Path) -> Path:
    """Where a run keeps what it needs to resume. Refuses, before any work, a `folder` that could not take the atlas."""
    check_vacant(folder)
    return Path(f"{folder.resolve()}.work")


def save_trained(atlas: Atlas, folder: Path, record: dict[str, Any]) -> None:
    """Add `record` to the history of the atlas's training, and write it."""
    stamp = {"Version": __version__, "Date": datetime.now(UTC).date().isoformat()}
    history = [*atlas.provenance.get("Training", []), record | stamp]
    save_atlas(replace(atlas, provenance={**atlas.provenance, "Training": history}), folder.resolve())
    logger.info("The new atlas is ready: use it with --atlas-dir %s", folder)
