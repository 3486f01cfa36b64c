"""Replacing all of a scan's outputs at once, safely beside other jobs and across a kill."""

import contextlib
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_msseg.atlas.parcels import SPACE
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.errors import InputError
from bids_msseg.locks import locked
from bids_msseg.settings import CONTRASTS

WORK_FOLDER = ".work"
_CONTRAST = f"({'|'.join(CONTRASTS)})"
# Whatever any settings can produce. Other files in a scan's folder are the user's, and survive a rerun.
_OUTPUT_NAME = (
    rf"(dseg|label-L_probseg|desc-structures_probseg|(space-FLAIR_)?label-L_mask|desc-brain_mask"
    rf"|(space-{_CONTRAST}_)?desc-(preproc|filled)_{_CONTRAST})\.(nii\.gz|json)"
    rf"|from-(atlas|{_CONTRAST})_to-{_CONTRAST}_mode-image_xfm\.txt"
    rf"|(volumes|lesions)\.(tsv|json)|fit\.npz|(qc|failure)\.json"
)
_MAPPED_NAME = (
    rf"seg-[A-Za-z0-9]+_(dseg\.(nii\.gz|json)|volumes\.(tsv|json))"
    rf"|(space-{SPACE}_(label-L_mask|desc-preproc_{_CONTRAST})"
    rf"|from-({SPACE}_to-{_CONTRAST}|{_CONTRAST}_to-{SPACE})_mode-image_xfm)\.(nii\.gz|json)"
)


@dataclass(frozen=True)
class ScanFiles:
    """A folder of one scan's outputs. `files / "dseg.json"` is the path of `<scan>_dseg.json` in it."""

    folder: Path
    scan_name: str

    def __truediv__(self, ending: str) -> Path:
        return self.folder / f"{self.scan_name}_{ending}"

    def is_output(self, path: Path) -> bool:
        return re.fullmatch(f"{re.escape(self.scan_name)}_({_OUTPUT_NAME})", path.name) is not None

    def is_mapped(self, name: str) -> bool:
        """Whether such a file comes through standard space. The user may have one of the same form."""
        return re.fullmatch(f"{re.escape(self.scan_name)}_({_MAPPED_NAME})", name) is not None


def exclusive(output_dir: Path, name: str) -> contextlib.AbstractContextManager[None]:
    return locked(output_dir / WORK_FOLDER / f"{name}.lock", name)


class ScanStore:
    """One scan's place in the output folder. Use it inside `locked()`."""

    def __init__(self, output_dir: Path, scan: Scan) -> None:
        self.files = ScanFiles(output_dir / scan.folder, scan.name)
        self._output_dir = output_dir
        self._staged = output_dir / WORK_FOLDER / f"{scan.name}.staged"
        self._previous = output_dir / WORK_FOLDER / f"{scan.name}.previous"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with exclusive(self._output_dir, self.files.scan_name):
            self._settle()
            yield

    @contextlib.contextmanager
    def replacing(self) -> Iterator[ScanFiles]:
        """An empty folder that takes the place of the scan's own if the block ends without an error."""
        try:
            self._staged.mkdir()
            yield ScanFiles(self._staged, self.files.scan_name)
            self.files.folder.parent.mkdir(parents=True, exist_ok=True)
            if self.files.folder.exists():
                self.files.folder.rename(self._previous)
            self._staged.rename(self.files.folder)
        finally:
            self._settle()

    def _settle(self) -> None:
        """Finish or undo a replacement, from whichever point it stopped at."""
        if self._previous.exists() and not self.files.folder.exists():
            self.files.folder.parent.mkdir(parents=True, exist_ok=True)
            self._previous.rename(self.files.folder)
        elif self._previous.exists():
            listed = _listed_outputs(ScanFiles(self._previous, self.files.scan_name))
            for path in self._previous.iterdir():
                if (
                    not self.files.is_output(path)
                    and path.name not in listed
                    and not (self.files.folder / path.name).exists()
                ):
                    path.rename(self.files.folder / path.name)
        for leftover in (self._previous, self._staged):
            if leftover.exists():
                shutil.rmtree(leftover)


def _listed_outputs(files: ScanFiles) -> list[str]:
    try:
        return [name for name in read_json_object(files / "dseg.json").get("Outputs", []) if files.is_mapped(name)]
    except InputError:
        return []


@contextlib.contextmanager
def all_locked(output_dir: Path, scans: Sequence[Scan]) -> Iterator[list[ScanStore]]:
    """The scans' stores. Every job locks them in the same order, so that no two wait for each other."""
    stores = [ScanStore(output_dir, scan) for scan in scans]
    with contextlib.ExitStack() as locks:
        for store in sorted(stores, key=lambda store: store.files.scan_name):
            locks.enter_context(store.locked())
        yield stores
