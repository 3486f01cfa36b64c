"""Scans from files that are in no BIDS dataset."""

from collections.abc import Mapping
from pathlib import Path

from bids_msseg.dataset.entities import LABEL
from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest
from bids_msseg.settings import CONTRASTS


def check_labels(participant: str, session: str | None) -> None:
    for kind, label in (("participant", participant), ("session", session)):
        if label is not None and not LABEL.fullmatch(label):
            raise InputError(f"The {kind} label is {label!r}. Use only letters and digits.")


def loose_scan(
    participant: str,
    session: str | None,
    images: Mapping[str, Path],
    lesion_mask: Path | None = None,
    post_contrast: Path | None = None,
) -> Scan:
    check_labels(participant, session)
    for path in filter(None, [*images.values(), lesion_mask, post_contrast]):
        if not path.is_file() and not path.is_symlink():
            raise InputError(f"{path} is not a file. Check the path.")

    def named(path: Path) -> Choice:
        return Choice(path, (path,), "named in the call")

    chosen = {name: named(images[name]) for name in CONTRASTS if name in images}
    return Scan(
        participant, session, chosen, lesion_mask, post_contrast=named(post_contrast) if post_contrast else None
    )


def check_same_images(scan: Scan, output_dir: Path, remedy: str) -> None:
    """Without this, a second person under the default label would replace the first."""
    # `--help` should not wait for these.
    from bids_msseg.derivatives.staging import ScanStore
    from bids_msseg.workflow.participant.provenance import saved_record

    if earlier := saved_record(ScanStore(output_dir, scan).files):
        digests = {entry["SHA256"] for entry in earlier["Inputs"].values()}
        if digests.isdisjoint(file_digest(choice.path) for choice in scan.images.values()):
            raise InputError(f"{output_dir} already holds {scan.name}, made from other images. {remedy}")
