"""What all scans of one run of the participant level share."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.times import Timeline
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant import mapping
from bids_msseg.workflow.participant.mapping import Mapped


class TrainedParts(NamedTuple):
    """Hashes of the atlas's content, and of the weights of each U-Net."""

    atlas: str
    networks: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class Job:
    """Loose files have no `bids_dir`, and may have a `timeline`. `run` tells this run from others in one process."""

    bids_dir: Path | None
    output_dir: Path
    settings: Settings
    trained: TrainedParts
    overwrite: bool
    longitudinal: bool = False
    freeze: bool = False
    mapped: Mapped = field(default_factory=Mapped)
    timeline: Timeline | None = None
    run: str = field(default_factory=lambda: uuid.uuid4().hex)


def describe_job(
    bids_dir: Path | None,
    output_dir: Path,
    settings: Settings,
    *,
    overwrite: bool,
    longitudinal: bool = False,
    freeze: bool = False,
    output_space: bool = False,
    regions: Mapping[str, Path] | None = None,
) -> Job:
    """Fetch and check the atlas and the regions, so that a fault in them ends the run before its first scan."""
    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.atlas.store import atlas_identity, check_atlas, network_digests

    check_atlas(folder := atlas_folder(settings.atlas_dir))
    return Job(
        bids_dir=bids_dir,
        output_dir=output_dir,
        settings=settings,
        trained=TrainedParts(atlas_identity(folder), network_digests(folder)),
        overwrite=overwrite,
        longitudinal=longitudinal,
        freeze=freeze,
        mapped=mapping.prepare_mapping(folder, output_space, regions or {}),
    )


def report_path(output_dir: Path, participant: str) -> Path:
    return output_dir / f"sub-{participant}.html"
