"""From a caller's images, which may be in memory, to scans whose images are files."""

import hashlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from nibabel import Nifti1Image
from nibabel.spatialimages import SpatialImage

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.formats import image_bytes
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.segmentation.inputs import Source, check_contrasts
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.loose import check_labels, check_same_images, loose_scan

_REMEDY = "Choose another participant or folder, or pass overwrite=True."


class Inputs(NamedTuple):
    """One scan's."""

    images: Mapping[str, Source]
    lesion_mask: Source | None
    post_contrast: Source | None

    def check(self, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise InputError(f"The settings are a {type(settings).__name__}. Give bids_msseg.Settings(...), or None.")
        check_contrasts(self.images)
        given = {"lesion mask": self.lesion_mask, "post-contrast T1w": self.post_contrast}
        for name, source in (dict(self.images) | {name: own for name, own in given.items() if own is not None}).items():
            if not isinstance(source, str | PathLike | SpatialImage):
                raise InputError(f"The {name} is a {type(source).__name__}. Give a path or a nibabel image.")
        if self.post_contrast is not None and ("T1w" not in self.images or not settings.lesions):
            raise InputError("A post-contrast T1w needs a native T1w, and lesions. Give both, or leave it out.")

    def anchored(self) -> "Inputs":
        """With paths that hold if the working directory changes."""

        def absolute(source: Any) -> Any:
            return Path(source).absolute() if isinstance(source, str | PathLike) else source

        return Inputs({name: absolute(own) for name, own in self.images.items()}, *map(absolute, self[1:]))

    def as_scan(self, output_dir: Path, participant: str, session: str | None, overwrite: bool) -> Scan:
        """A result must name its sources, so images in memory are saved under the output folder's `sourcedata/`."""
        participant = "" if participant is None else str(participant).removeprefix("sub-")
        session = None if session is None else str(session).removeprefix("ses-")
        check_labels(participant, session)

        def as_file(source: Source, name: str) -> Path:
            if not isinstance(source, SpatialImage):
                return Path(source)
            content = image_bytes(Nifti1Image.from_image(source))
            label = hashlib.sha256(content).hexdigest()[:12]
            path = output_dir / "sourcedata" / f"{Scan(participant, session).name}_desc-{label}_{name}.nii.gz"
            atomic_write(path, content)
            return path

        mask, post = (
            None if source is None else as_file(source, name)
            for source, name in ((self.lesion_mask, "mask"), (self.post_contrast, "T1w"))
        )
        paths = {name: as_file(source, name) for name, source in self.images.items()}
        scan = loose_scan(participant, session, paths, mask, post)
        if not overwrite:
            check_same_images(scan, output_dir, _REMEDY)
        return scan
