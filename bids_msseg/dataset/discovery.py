"""Finding the scans of a BIDS dataset.

Only the chosen participants' `anat` folders are listed. Indexing the whole dataset, as pybids does, would make every
job of a large study pay for all the others.
"""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_msseg.dataset.entities import LABEL, folder_labels, select_labels
from bids_msseg.dataset.filters import ENTITY_KEYS, entities_of, read_filters
from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.dataset.selection import NEARLY_AS_MUCH, Candidate, choose, distortion_corrected
from bids_msseg.dataset.sidecars import metadata_reader, name_parts, read_json_object
from bids_msseg.dataset.skipped import skip_reasons
from bids_msseg.dataset.strays import NIFTI_ENDINGS, stray_images
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS, DEFAULT_CONTRASTS

logger = logging.getLogger(__name__)

_SKIP_HINT = "or pass --skip-bids-validation"
_NOTHING = "it has no anatomical image to segment."


@dataclass(frozen=True, kw_only=True)
class Query:
    """What to look for. Labels are without `sub-` and `ses-`; None takes whatever exists."""

    participants: Sequence[str] | None = None
    sessions: Sequence[str] | None = None
    contrasts: Sequence[str] | None = None
    filter_file: Path | None = None
    skip_images: Path | None = None
    lesion_masks: Path | None = None
    validate: bool = True


def find_scans(root: Path, query: Query) -> list[Scan]:
    """The scans that `query` selects, in order. One that cannot be segmented is returned with its problem."""
    _check_dataset(root, query)
    finder = _ImageFinder(root, query)
    scans = [scan for visits in _visits(root, query) for scan in finder.scans_of(visits)]
    if query.participants is None and not any(scan.images for scan in scans):
        raise InputError(f"No scan in {root} can be segmented. The first, {scans[0].name}: {scans[0].problem}")
    return scans


def _check_dataset(root: Path, query: Query) -> None:
    for folder in (root, query.lesion_masks):
        if folder is not None and not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Check the path; in a container, check that it is mounted.")
    if not query.validate:
        return
    path = root / "dataset_description.json"
    try:
        description = read_json_object(path)
    except InputError as error:
        raise InputError(f"{error} Every BIDS dataset has this file at its top: mend it, {_SKIP_HINT}.") from error
    if missing := [key for key in ("Name", "BIDSVersion") if key not in description]:
        raise InputError(f"{path} lacks {' and '.join(missing)}, which BIDS requires. Add that, {_SKIP_HINT}.")


def _visits(root: Path, query: Query) -> list[list[Scan]]:
    """For each selected participant, a scan without images for each selected session."""
    if not (existing := folder_labels(root, "sub-")):
        raise InputError(f"{root} has no sub-<label> folder. Give the top folder of a BIDS dataset.")
    sessions = {
        label: _sessions(root / f"sub-{label}") for label in select_labels(query.participants, existing, "sub-", root)
    }
    if query.sessions is not None:
        select_labels(query.sessions, {label for found in sessions.values() for label in found if label}, "ses-", root)
    visits = []
    for participant, found in sessions.items():
        if selected := [label for label in found if query.sessions is None or label in query.sessions]:
            visits.append([Scan(participant, label) for label in selected])
        else:
            logger.warning("sub-%s is left out: it has none of the sessions asked for.", participant)
    return visits


def _sessions(folder: Path) -> list[str | None]:
    try:
        labels = folder_labels(folder, "ses-")
        return [None, *labels] if not labels or (folder / "anat").is_dir() else [*labels]
    except OSError:
        # Looking for its images fails too, and that is reported for this participant alone.
        return [None]


class _ImageFinder:
    def __init__(self, root: Path, query: Query) -> None:
        self.root, self.query = root, query
        self.contrasts = [name for name in CONTRASTS if name in (query.contrasts or DEFAULT_CONTRASTS)]
        self.filters = read_filters(query.filter_file, self.contrasts) if query.filter_file else {}
        self.metadata = metadata_reader(root)
        self.skip_reason = skip_reasons(root, query.skip_images)

    def scans_of(self, visits: list[Scan]) -> list[Scan]:
        """One participant's scans. A session of other data is no failure, but a participant with nothing is."""
        scans = [self._scan(visit) for visit in visits]
        if not any(scan.images or scan.problem for scan in scans):
            return [replace(scan, problem=self._lacks(scan, self.contrasts)) for scan in scans]
        for scan in scans:
            if not (scan.images or scan.problem):
                logger.warning("%s is left out: %s", scan.name, " ".join([_NOTHING, *scan.notes, *_skips(scan)]))
        return [scan for scan in scans if scan.images or scan.problem]

    def _scan(self, visit: Scan) -> Scan:
        try:
            paths = _files_in(self.root / visit.folder)
            usable = (path for path in _images(paths) if name_parts(path)[-1] in self.contrasts)
            skipped = {path: reason for path in usable if (reason := self.skip_reason(path))}
            paths = [path for path in paths if path not in skipped]
            notes = (*stray_images(paths, visit.name, self.contrasts, bool(self.query.contrasts)),)
            visit = replace(visit, notes=notes, skipped=skipped)
            found = {name: [path for path in _images(paths) if name_parts(path)[-1] == name] for name in CONTRASTS}
            if not any(found[name] for name in (*self.contrasts, *DEFAULT_CONTRASTS)):
                return visit
            if self.query.contrasts and (missing := [name for name in self.contrasts if not found[name]]):
                raise InputError(self._lacks(visit, missing))
            _check_one_session([path for name in self.contrasts for path in found[name]])
            for name in (name for name in self.contrasts if found[name]):
                visit = self._with_contrast(visit, name, found[name])
            mask = _lesion_mask(self.query.lesion_masks, visit) if self.query.lesion_masks and visit.images else None
            return replace(visit, lesion_mask=mask)
        except InputError as error:
            return replace(visit, images={}, problem=str(error))
        except OSError as error:
            problem = f"{error.filename} cannot be read ({error.strerror}). Check its permissions."
            return replace(visit, images={}, problem=problem)

    def _with_contrast(self, visit: Scan, contrast: str, paths: list[Path]) -> Scan:
        wanted = self.filters.get(contrast, {})
        candidates = [self._candidate(visit, path) for path in paths]
        best, choice = choose(contrast, candidates, wanted, lambda: self._prefers_corrected(visit, contrast))
        if best.named_elsewhere and best.coverage < NEARLY_AS_MUCH and not (wanted or self.query.contrasts):
            note = f"{best.path.name} is not used, as it is not of the brain. If it is, name {contrast} in --contrasts."
            return replace(visit, notes=(*visit.notes, note))
        if self.query.validate and not best.well_named:
            raise InputError(
                f"{best.path} is not a BIDS name for this folder. "
                f"Rename it like {visit.name}_[acq-<label>_][run-<number>_]{contrast}.nii.gz, {_SKIP_HINT}."
            )
        doubts = {
            "was taken after a contrast agent, which can shift volumes": best.enhanced and contrast in ("T1w", "UNIT1"),
            "seems to be proton density. If it is, name it PDw": best.proton_density and contrast == "T2w",
            best.spacing_doubt: best.spacing_doubt is not None,
        }
        visit = replace(
            visit, notes=(*visit.notes, *(f"{best.path.name} {doubt}." for doubt in doubts if doubts[doubt]))
        )
        if contrast == "T1w" and not best.enhanced:
            visit = replace(visit, post_contrast=self._post_contrast(candidates, best))
        return replace(visit, images=visit.images | {contrast: choice})

    def _post_contrast(self, candidates: Sequence[Candidate], native: Candidate) -> Choice | None:
        """A filter file is about the images of the fit, and does not apply here."""
        usable = [
            each
            for each in candidates
            if each.enhanced and each.entities.get("part", "mag") == "mag" and not each.named_elsewhere
            if each.well_named or not self.query.validate
        ]
        return choose("T1w", usable, {}, lambda: native.corrected is not False)[1] if usable else None

    def _prefers_corrected(self, visit: Scan, contrast: str) -> bool:
        """Unless some session, selected or not, has only uncorrected images, and every other one has such too."""
        kinds = []
        for session in _sessions(self.root / f"sub-{visit.participant}"):
            with contextlib.suppress(OSError):
                images = _images(_files_in(self.root / Scan(visit.participant, session).folder))
                usable = (path for path in images if name_parts(path)[-1] == contrast and not self.skip_reason(path))
                kinds.append({distortion_corrected(self.metadata(path)) for path in usable} - {None})
        return {False} not in kinds or {True} in kinds

    def _candidate(self, visit: Scan, path: Path) -> Candidate:
        pairs = [part.partition("-") for part in name_parts(path)[len(visit.folder.parts) - 1 : -1]]
        well_named = path.name.startswith(f"{visit.name}_") and all(
            key in ENTITY_KEYS.values() and LABEL.fullmatch(label) for key, _, label in pairs
        )
        return Candidate(path, entities_of(path), self.metadata(path), well_named)

    def _lacks(self, visit: Scan, contrasts: Sequence[str]) -> str:
        remedy = f"Add {visit.name}_{contrasts[0]}.nii.gz, or name the contrasts that it has with --contrasts."
        return " ".join(
            [f"{self.root / visit.folder} has no {' or '.join(contrasts)} image.", remedy, *visit.notes, *_skips(visit)]
        )


def _skips(scan: Scan) -> list[str]:
    return [f"{path.name} is ruled out by {reason}." for path, reason in scan.skipped.items()]


def _files_in(folder: Path) -> list[Path]:
    """Dangling links are kept, so that a DataLad image that was never fetched is an error and not an absence."""
    return [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")] if folder.is_dir() else []


def _images(paths: list[Path]) -> list[Path]:
    return [path for path in paths if path.name.endswith(NIFTI_ENDINGS)]


def _check_one_session(paths: list[Path]) -> None:
    for key in ("sub-", "ses-"):
        if len(named := {part for path in paths for part in name_parts(path) if part.startswith(key)}) > 1:
            raise InputError(
                f"{paths[0].parent} mixes images of {' and '.join(sorted(named))}. Move each to its own folder."
            )


def _lesion_mask(root: Path, visit: Scan) -> Path:
    folder, plain = root / visit.folder, f"{visit.name}_label-L_mask"
    masks = [
        path
        for path in _images(_files_in(folder))
        if {"label-L", "mask", *visit.name.split("_")} <= {*name_parts(path)}
    ]
    masks = [path for path in masks if "_".join(name_parts(path)) == plain] or masks
    if len(masks) != 1:
        found = f"several lesion masks ({', '.join(path.name for path in masks)})" if masks else "no lesion mask"
        raise InputError(f"{folder} has {found}. Give exactly one, named {plain}.nii.gz.")
    return masks[0]
