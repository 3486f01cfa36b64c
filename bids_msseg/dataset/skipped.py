"""The images that are never chosen: those in the dataset's `.bidsignore`, and those of `--skip-images`."""

from collections.abc import Callable
from pathlib import Path

from pathspec import GitIgnoreSpec

from bids_msseg.dataset.sidecars import name_parts
from bids_msseg.dataset.strays import NIFTI_ENDINGS
from bids_msseg.dataset.tables import read_lines
from bids_msseg.errors import InputError

BIDSIGNORE, OPTION = ".bidsignore", "--skip-images"


def skip_reasons(root: Path, listing: Path | None) -> Callable[[Path], str | None]:
    """A function from an image under `root` to the list that names it, if any does."""
    ignored, named = _ignored(root / BIDSIGNORE), _listed(root, listing) if listing else set()

    def reason(image: Path) -> str | None:
        if _stem(image.name) in named:
            return OPTION
        return BIDSIGNORE if ignored.match_file(image.relative_to(root).as_posix()) else None

    return reason


def _ignored(path: Path) -> GitIgnoreSpec:
    try:
        return GitIgnoreSpec.from_lines(read_lines(path) if path.is_file() else [])
    except ValueError as error:
        raise InputError(f"{path} has a line that is no pattern ({error}). Correct it in a text editor.") from error


def _listed(root: Path, listing: Path) -> set[str]:
    """A BIDS name says whose image it is, so folders are dropped, and a list made outside a container works inside.

    A name that matches nothing is an error, since a misspelt one would let the bad image through.
    """
    lines = (line.strip("\"' \t,;").replace("\\", "/") for line in read_lines(listing))
    names = {_stem(line.rpartition("/")[2]) for line in lines if line and not line.startswith("#")}
    if unknown := sorted(name for name in names if not _exists(root, name)):
        more = f", and {len(unknown) - 1} more," * (len(unknown) > 1)
        raise InputError(
            f"{listing} names {unknown[0]}{more} but no anat folder of {root} has that image. "
            "Give one path or file name on each line, and nothing else."
        )
    return names


def _stem(name: str) -> str:
    return next((name.removesuffix(ending) for ending in NIFTI_ENDINGS if name.endswith(ending)), name)


def _exists(root: Path, stem: str) -> bool:
    participant = next((part for part in name_parts(Path(stem)) if part.startswith("sub-")), None)
    folders = [root / participant] if participant else root.glob("sub-*")
    images = (path for folder in folders for pattern in ("anat/*", "ses-*/anat/*") for path in folder.glob(pattern))
    return any(_stem(path.name) == stem for path in images)
