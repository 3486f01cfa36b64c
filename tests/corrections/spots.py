"""A small head with a few bright balls, and a stand-in for `segment` that is wrong about some of them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

from bids_msseg.atlas.labels import LESION, label_table
from bids_msseg.corrections.decisions import COLUMNS
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import as_nifti
from bids_msseg.saved_fit import Comparisons, SavedFit
from tests.workflow import fakes

SHAPE, ORIGIN = (56, 60, 44), np.array([-28.0, -30.0, -20.0])
AFFINE = nib.affines.from_matvec(np.eye(3), ORIGIN)
# The FLAIR has slices of 2 mm, and the head lies further right in it.
FLAIR_AFFINE = nib.affines.from_matvec(np.diag([1, 1, 2.0]), np.add(ORIGIN, [fakes.SHIFT_MM, 0, 0]))
RADIUS, BALL_MM3 = 2.5, 81
STRUCTURES = [label.number for label in label_table().values() if label.intracranial and label.number != LESION]
_plain_segment = fakes.fake_segment


class Spot(NamedTuple):
    """`since` is the first session that has it. `gained` and `possible` are the comparison's answers for that one."""

    mm: tuple
    probability: float
    real: float
    since: int = 1
    gained: float = 0
    possible: float = 0

    @property
    def ball(self):
        return np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) + ORIGIN - self.mm, axis=-1) <= RADIUS


TRUE = Spot((-14, -14, 0), 0.9, 0.95)
FALSE = Spot((14, -14, 0), 0.8, 0.55)
POSSIBLE = Spot((-14, 14, 0), 0.3, 0.4)
MISSED = Spot((14, 14, 0), 0, 0)
NEW = Spot((0, -14, 10), 0.9, 0.9, since=2, gained=0.9)
FAINT = Spot((0, 14, 10), 0.3, 0.3, since=2, possible=0.45)
SPOTS = (TRUE, FALSE, POSSIBLE, MISSED, NEW, FAINT)
EMPTY = Spot((0, 0, -10), 0, 0)


def painted(session, value):
    return sum(np.float32(value(spot)) * spot.ball for spot in SPOTS if spot.since <= session)


def structures():
    labels = np.full(SHAPE, 165, np.int16)
    labels[3:-3, 3:-3, 3:-3] = 3
    labels[6:-6, 6:-6, 6:-6] = 2
    return labels


def session_of(name):
    return int(found[1]) if (found := re.search(r"ses-(\d)", str(name))) else 1


def write_scan(dataset, name, contrasts):
    """`name` is like `sub-01_ses-2`."""
    anat = fakes.make_dataset(dataset).joinpath(*name.split("_"), "anat")
    anat.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(list(name.encode())).normal(0, 4, SHAPE)
    spots, cortex = painted(session_of(name), lambda _: 1), structures() == 3
    images = {
        "T1w": nib.Nifti1Image(np.float32(500 - 200 * spots - 150 * cortex + noise), AFFINE),
        "FLAIR": nib.Nifti1Image(np.float32(300 + 250 * spots + 60 * cortex + noise)[..., ::2], FLAIR_AFFINE),
    }
    for contrast in contrasts:
        images[contrast].to_filename(anat / f"{name}_{contrast}.nii.gz")


def segment_spots(images, settings, *, lesion_mask=None, on_stage=None):
    result, session = _plain_segment(images, settings, on_stage=on_stage), session_of(Path(images["T1w"]).name)
    labels, probability = structures(), painted(session, lambda spot: spot.probability * settings.lesions)
    fit = SavedFit.from_arrays(fakes._fit(list(images), labels, probability))
    real = painted(session, lambda spot: spot.real).flat[fit.lesions.voxels]
    fit = fit._replace(lesions=fit.lesions._replace(atlas_mm=np.argwhere(probability) + ORIGIN, real=real))
    volumes = {number: float((1 - probability)[labels == number].sum()) or 1.0 for number in (*STRUCTURES, 165)}
    volumes |= {99: float(probability.sum())} if settings.lesions else {}
    labels[probability > settings.threshold] = 99
    voxels = {name: load_volume(path).data for name, path in images.items()}
    return replace(
        result,
        labels=as_nifti(labels, AFFINE),
        lesion_probability=as_nifti(probability, AFFINE) if settings.lesions else None,
        brain_mask=as_nifti(np.uint8(labels != 165), AFFINE),
        volumes=volumes,
        intracranial_volume=sum(volumes.values()) - volumes[165],
        corrected={name: as_nifti(own.repeat(SHAPE[2] // own.shape[2], 2), AFFINE) for name, own in voxels.items()},
        fit=fit.arrays(),
    )


def compare_spots(fit, others):
    voxels = np.flatnonzero(painted(9, lambda spot: spot.probability))
    own = 2 if np.isin(np.flatnonzero(NEW.ball), fit["candidate_voxels"]).all() else 1

    def answer(field, later, earlier):
        return painted(later, lambda spot: getattr(spot, field) * (spot.since > earlier)).flat[voxels]

    theirs = [session_of(other) for other in others]
    record = Comparisons(
        sessions=np.array(others),
        contrasts=np.array([fit["contrasts"][-1]] * len(others)),
        voxels=voxels,
        atlas_mm=np.transpose(np.unravel_index(voxels, SHAPE)) + ORIGIN,
        gained=np.array([answer("gained", own, other) for other in theirs]),
        lacked=np.array([answer("gained", other, own) for other in theirs]),
        covered=np.ones((len(others), len(voxels)), bool),
        possible=np.array([answer("possible", own, other) for other in theirs]),
    )
    arrays = SavedFit.from_arrays(fit)._replace(comparisons=record).arrays()
    return {name: array for name, array in arrays.items() if name.startswith("compared_")}


class SpottedStudy(fakes.Study):
    def __init__(self, folder, monkeypatch):
        super().__init__(folder, monkeypatch)
        self.monkeypatch = monkeypatch
        monkeypatch.setattr(fakes, "fake_segment", segment_spots)
        monkeypatch.setattr(fakes, "_unchanged", compare_spots)

    def add(self, *names, contrasts=("T1w", "FLAIR")):
        for name in names:
            write_scan(self.dataset, name, contrasts)
        return self

    @property
    def decisions(self):
        return self.output / "corrections/decisions.tsv"

    def decide(self, action, spot=None, scan="sub-01", reviewer="AB", reason="n/a"):
        """Type a row into the table, as a user would."""
        if not self.decisions.exists():
            self.decisions.parent.mkdir(parents=True, exist_ok=True)
            self.decisions.write_text("\t".join(COLUMNS) + "\n")
        cells = [*f"{scan}_n/a".split("_")[:2], action, *(spot.mm if spot else ["n/a"] * 3), reviewer, "2031-02-03"]
        with self.decisions.open("a") as table:
            table.write("\t".join(map(str, [*cells, reason])) + "\n")
        return self

    def path(self, ending, scan="sub-01"):
        return self.output.joinpath(*scan.split("_"), "anat", f"{scan}_{ending}")

    def table(self, ending, scan="sub-01"):
        return pd.read_table(self.path(ending, scan))

    def group(self, name="volumes"):
        assert self.run(level="group") == 0
        return pd.read_table(self.output / f"group/{name}.tsv")

    def changes(self, kind="lesions"):
        return pd.read_table(self.output / f"sub-01/sub-01_desc-{kind}_changes.tsv")

    def found(self, scan="sub-01", ending="label-L_mask.nii.gz", label=1):
        """The spots whose centre the image marks."""
        image, shift = nib.load(self.path(ending, scan)), [fakes.SHIFT_MM * ("FLAIR" in ending), 0, 0]
        to_voxels, voxels = np.linalg.inv(image.affine), np.asarray(image.dataobj)
        at = {spot: np.rint(nib.affines.apply_affine(to_voxels, np.add(spot.mm, shift))) for spot in (*SPOTS, EMPTY)}
        return {spot for spot, voxel in at.items() if voxels[*voxel.astype(int)] == label}

    def files(self, pattern="sub-*/**/*"):
        return {path.name: path.read_bytes() for path in self.output.glob(pattern) if path.is_file()}


def add_post_contrast(study, *spots, scan="sub-01"):
    """The native T1w at another gain, with these spots brighter. The block has too little anatomy to be registered."""
    anat = study.dataset.joinpath(*scan.split("_"), "anat")
    native = nib.load(anat / f"{scan}_T1w.nii.gz").get_fdata(dtype="f4")
    post = 2 * (native + 200 * sum(spot.ball for spot in spots))
    nib.Nifti1Image(np.float32(post), AFFINE).to_filename(anat / f"{scan}_ce-gad_T1w.nii.gz")
    study.monkeypatch.setattr("bids_msseg.segmentation.post_contrast.coregister", lambda *_: np.eye(4))
