"""Replacing a folder of results all at once, safely beside other jobs and across a kill."""

import contextlib
import glob
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_msseg.atlas.parcels import SPACE
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.folder import is_ours
from bids_msseg.errors import InputError
from bids_msseg.locks import locked
from bids_msseg.settings import CONTRASTS
from bids_msseg.stopping import scratch_folder, uninterrupted

WORK_FOLDER = ".work"
GROUP, FIGURES = "group", "figures"
_CONTRAST = f"({'|'.join(CONTRASTS)})"
# Whatever any settings can produce. Other files in a scan's folder are the user's, and survive a rerun.
_OUTPUT_NAME = (
    rf"(dseg|label-L_probseg|desc-structures_probseg|(space-FLAIR_)?label-L_mask|desc-(brain|automatic)_mask"
    rf"|(space-{_CONTRAST}_)?desc-(preproc|filled|postcontrast|enhancement)_{_CONTRAST})\.(nii\.gz|json)"
    rf"|from-(atlas|postcontrast|{_CONTRAST})_to-{_CONTRAST}_mode-image_xfm\.txt"
    rf"|(volumes|corrections|(desc-possible_)?lesions)\.(tsv|json)|(fit|corrections)\.npz|(qc|failure)\.json"
    rf"|desc-automatic_files\.zip|desc-template_lesions\.npz"
)
_MAPPED_NAME = (
    rf"seg-[A-Za-z0-9]+_(dseg\.(nii\.gz|json|tsv)|volumes\.(tsv|json))"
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


def exclusive(output_dir: Path, name: str) -> contextlib.AbstractContextManager[Callable[[], None]]:
    return locked(output_dir / WORK_FOLDER / f"{name}.lease", name)


class ResultFolder:
    """A folder that holds one whole result, and perhaps files of the user's. Use it inside `locked()`."""

    def __init__(self, output_dir: Path, name: str, folder: Path) -> None:
        self.name, self.folder = name, folder
        self._output_dir, self._work = output_dir, output_dir / WORK_FOLDER
        self._previous = self._work / f"{name}.previous"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with exclusive(self._output_dir, self.name) as self._check_lock:
            with uninterrupted():
                self._settle()
                for abandoned in self._work.glob(f"{glob.escape(self.name)}.staged*"):
                    shutil.rmtree(abandoned, ignore_errors=True)
            yield

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder that takes the place of this one if the block ends without an error."""
        # Its name is this job's alone, since a job that has lost its lock may still be writing to its own.
        with scratch_folder(self._work / f"{self.name}.staged-{uuid.uuid4().hex[:8]}") as staged:
            yield staged
            with uninterrupted():
                self._check_lock()
                self.folder.parent.mkdir(parents=True, exist_ok=True)
                try:
                    if self.folder.exists():
                        self.folder.rename(self._previous)
                    staged.rename(self.folder)
                finally:
                    self._settle()

    def outputs_in(self, folder: Path) -> set[str]:
        """The names of the files there that go with the result. Any other file survives its replacement."""
        raise NotImplementedError

    def _settle(self) -> None:
        """Finish or undo a replacement, from whichever point it stopped at."""
        if not self._previous.exists():
            return
        if not self.folder.exists():
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            self._previous.rename(self.folder)
            return
        _carry_over(self._previous, self.folder, {self._previous / name for name in self.outputs_in(self._previous)})
        if self._previous.is_symlink():
            self._previous.unlink()
        else:
            shutil.rmtree(self._previous)


def _carry_over(old: Path, new: Path, outputs: set[Path]) -> None:
    for path in set(old.iterdir()) - outputs:
        if not (new / path.name).exists():
            path.rename(new / path.name)
        elif path.is_dir() and not path.is_symlink() and (new / path.name).is_dir():
            _carry_over(path, new / path.name, outputs)


class ScanStore(ResultFolder):
    """One scan's place in the output folder."""

    def __init__(self, output_dir: Path, scan: Scan) -> None:
        super().__init__(output_dir, scan.name, output_dir / scan.folder)
        self.files = ScanFiles(self.folder, scan.name)

    @contextlib.contextmanager
    def replacing(self) -> Iterator[ScanFiles]:
        with self.staging() as staged:
            yield ScanFiles(staged, self.name)

    @contextlib.contextmanager
    def amending(self) -> Iterator[ScanFiles]:
        """As `replacing`, but it starts with the present outputs. Those may be links, so never write into one."""
        with self.replacing() as files:
            for name in (name for name in self.outputs_in(self.folder) if (self.folder / name).exists()):
                try:
                    (files.folder / name).hardlink_to((self.folder / name).resolve())
                except OSError:
                    shutil.copy2(self.folder / name, files.folder / name)
            yield files

    def outputs_in(self, folder: Path) -> set[str]:
        try:
            listed = read_json_object(ScanFiles(folder, self.name) / "dseg.json").get("Outputs", [])
        except InputError:
            listed = []
        names = {path.name for path in folder.iterdir() if self.files.is_output(path)}
        return names | set(filter(self.files.is_mapped, listed))


class GroupStore(ResultFolder):
    """The group level's folder. Every run writes every table, so only other maps and figures can be left over."""

    def __init__(self, output_dir: Path) -> None:
        super().__init__(output_dir, GROUP, output_dir / GROUP)

    def outputs_in(self, folder: Path) -> set[str]:
        figures = [path.stem for path in (folder / FIGURES).glob("*.json") if _is_our_figure(path)]
        maps = {path.name for path in folder.glob(f"space-{SPACE}_desc-*_label-L_probseg.*")}
        return maps | {f"{FIGURES}/{name}.{kind}" for name in figures for kind in ("json", "pdf", "png")}


def _is_our_figure(sidecar: Path) -> bool:
    try:
        return is_ours(read_json_object(sidecar))
    except InputError:
        return False


@contextlib.contextmanager
def all_locked(output_dir: Path, scans: Sequence[Scan]) -> Iterator[list[ScanStore]]:
    """The scans' stores. Every job locks them in the same order, so that no two wait for each other."""
    stores = [ScanStore(output_dir, scan) for scan in scans]
    with contextlib.ExitStack() as locks:
        for store in sorted(stores, key=lambda store: store.name):
            locks.enter_context(store.locked())
        yield stores
