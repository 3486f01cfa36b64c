"""Files in an `anat` folder that could be a contrast, and are not used."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from bids_msseg.dataset.sidecars import name_parts
from bids_msseg.settings import CONTRASTS

NIFTI_ENDINGS = (".nii", ".nii.gz")
_IMAGE = re.compile(r"(.*?)(\.(?:nii|mgz|mgh|nrrd|nhdr|img|mnc|mha|mhd|dcm|par)(?:\.gz|\.zip|\.bz2)*)", re.IGNORECASE)
# Anatomical data of BIDS that are none of our contrasts, and images that were derived from others.
_OTHER_DATA = re.compile(
    r"map$|star|^(inplane.*|angio|t1rho|megre|mese|vfa|irt1|mp2rage|mpm|mts|mtr|mtw|swi|flash|dir|psir|dwi|bold)$"
    r"|mask|seg|roi$|lesion|label|localizer|scout|minip|mip$",
    re.IGNORECASE,
)
# In the order in which they are tried.
_SPELLINGS = {
    "FLAIR": r"flair|dark.?fluid|tirm",
    "UNIT1": r"uni(?!f)",
    "PDw": r"(?<![a-z])pd(?!.?t2)",
    "T2w": r"t2",
    "T1w": r"t1|mpr|spgr|bravo|tfe",
}


def stray_images(paths: Sequence[Path], scan_name: str, in_use: Collection[str], named: bool) -> Iterator[str]:
    """A sentence for each. Contrasts that the user left out of those `named` are no surprise."""
    for path in paths:
        if not (match := _IMAGE.fullmatch(path.name)):
            continue
        words = [word for word in match[1].split("_") if not word.startswith(("sub-", "ses-"))] or [""]
        if (suffix := name_parts(path)[-1]) in CONTRASTS and path.name.endswith(NIFTI_ENDINGS):
            if suffix not in in_use and not named:
                yield f"{path.name} is not used. To use it, name {suffix} with the others in --contrasts."
        elif not _OTHER_DATA.search(words[-1]) or (words[-1].lower() == "flash" and _contrast_in("_".join(words))):
            guess = next(filter(None, map(_contrast_in, reversed(words))), None)
            if guess in in_use or guess is None or not named:
                yield f"{path.name} is not used. {_remedy(scan_name, words[-1], match[2], guess, paths)}"


def _contrast_in(word: str) -> str | None:
    return next((name for name, spelling in _SPELLINGS.items() if re.search(spelling, word, re.IGNORECASE)), None)


def _remedy(scan_name: str, suffix: str, ending: str, guess: str | None, paths: Sequence[Path]) -> str:
    if suffix.upper() == "PDT2":
        return f"To use it, save its long echo as {scan_name}_T2w.nii.gz."
    action = "rename it like" if ending.lower() in NIFTI_ENDINGS else "convert it to NIfTI, as"
    taken = any(path.name.startswith(f"{scan_name}_{guess}.nii") for path in paths)
    ending = ".nii" if ending.lower() == ".nii" else ".nii.gz"
    name = f"{scan_name}_{'acq-<label>_' * taken}{guess or '<contrast>'}{ending}"
    return f"If it is a {guess or 'T1w, FLAIR or T2w'} image, {action} {name}."
