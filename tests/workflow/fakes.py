"""Tiny datasets, and an instant stand-in for `segment` that keeps its contract.

`python -m tests.workflow.fakes ARGUMENTS` is `bids-msseg ARGUMENTS` with the stand-in, in its workers too.
"""

import json
import os
import signal
import sys
import time
from collections import namedtuple
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_msseg.cli.app import main
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import as_nifti
from bids_msseg.result import Quality, SegmentedScan
from bids_msseg.saved_fit import LesionVoxels, Parameters, Reference, SavedFit
from bids_msseg.workflow.participant.mapping import Mapped

SHAPE = (12, 14, 10)
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
WHITE_LEVEL = 500.0
# A point of the reference lies this much further right in every other contrast.
SHIFT_MM = 2.0
# Probability 0.8 in the core, and 0.4 in the rest of the rim.
RIM, CORE = np.s_[3:7, 4:9, 3:7], np.s_[4:6, 5:8, 4:6]
NETWORKS = {"lesion_network": "a" * 64, "change_network": "b" * 64}
REPOSITORY = Path(__file__).parents[2]


def write_image(path, seed=0, shape=SHAPE, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.random.default_rng(seed).uniform(50, 100, shape).astype(np.float32), affine), path)
    return path


def make_dataset(root, *names):
    """A dataset with an image for each name such as `sub-01_ses-1_T1w`."""
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "Test", "BIDSVersion": "1.10.0"}))
    for seed, name in enumerate(names):
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        write_image(root.joinpath(*folders, "anat", f"{name}.nii.gz"), seed)
    return root


def contents(folder, but=()):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.endswith(but)}


def read_json(output, scan, ending):
    return json.loads(output.joinpath(*scan.split("_"), "anat", f"{scan}_{ending}").read_bytes())


def fake_segment(images, settings, *, lesion_mask=None, on_stage=None):
    """A participant's label can ask for trouble: `bug`, `poor`, `killed` or `slow`."""
    on_stage("fitting")
    volumes = {contrast: load_volume(path) for contrast, path in images.items()}
    reference = next(iter(volumes))
    name, affine, shape = Path(images[reference]).name, volumes[reference].affine, volumes[reference].data.shape
    _make_trouble(name)
    labels = np.full(shape, 2, np.int16)
    labels[:2], labels[-2:] = 165, 3
    probability = np.zeros(shape, np.float32)
    if lesion_mask is not None:
        probability[lesion_mask.data > 0] = 1
    elif settings.lesions:
        probability[RIM], probability[CORE] = 0.4, 0.8
    sums = {number: 8.0 * float((1 - probability)[labels == number].sum()) for number in (2, 3, 165)}
    sums |= {99: 8.0 * float(probability.sum())} if settings.lesions else {}
    fit = _fit(list(images), labels, probability)
    labels[probability > settings.threshold] = 99
    shift = nib.affines.from_matvec(np.eye(3), [SHIFT_MM, 0, 0])

    def image(data):
        return as_nifti(data, affine)

    verdict = ("fail", ("The atlas fits badly.",)) if "poor" in name else ("pass", ())
    return SegmentedScan(
        reference=reference,
        labels=image(labels),
        lesion_probability=image(probability) if settings.lesions else None,
        probabilities=image(np.stack([labels == number for number in sums], -1).astype(np.float32))
        if settings.save_probabilities
        else None,
        brain_mask=image((labels != 165).astype(np.uint8)),
        volumes=sums,
        intracranial_volume=sum(sums.values()) - sums[165],
        corrected={contrast: image(volumes[reference].data) for contrast in images},
        transforms={"atlas": np.eye(4)} | {contrast: shift for contrast in images if contrast != reference},
        fit=fit,
        quality=Quality(*verdict, {"fit": 1.0}, dict.fromkeys(images, False), True),
        stage_seconds={"fitting": 0.0},
    )


def _make_trouble(name):
    if "bug" in name:
        raise ZeroDivisionError("a bug")
    if "killed" in name:
        os.kill(os.getpid(), signal.SIGKILL)
    if "slow" in name:
        time.sleep(60)


def _fit(contrasts, labels, probability):
    count, candidates = len(contrasts), np.flatnonzero(probability)
    coefficients = np.zeros((count, 5, 6, 5), np.float32)
    coefficients[:, 0, 0, 0] = np.log(2)
    parameters = Parameters(
        contrasts=np.array(contrasts),
        class_names=np.array(["gray", "white"]),
        gaussian_class=np.array([0, 1]),
        gaussian_weights=np.ones(2),
        gaussian_mm3=np.array([9.0, 5.0]),
        means=np.log([[10.0] * count, [WHITE_LEVEL / 2] * count]),
        covariances=np.stack([1e-4 * np.eye(count)] * 2),
        bias_coefficients=coefficients,
        node_positions=np.zeros((4, 3)),
        atlas_to_world=np.eye(4),
    )
    places = 2.0 * np.argwhere(probability)
    real = np.full(len(candidates), probability.max())
    return SavedFit(
        parameters, LesionVoxels(candidates, probability.flat[candidates], labels.flat[candidates], places, real)
    ).arrays()


def _unchanged(fit, others):
    voxels = fit["candidate_voxels"]
    nothing = np.zeros((len(others), len(voxels)))
    compared = {"with": others, "in": [fit["contrasts"][0]] * len(others), "voxels": voxels, "covered": nothing == 0}
    compared |= {"atlas_mm": 2.0 * np.transpose(np.unravel_index(voxels, SHAPE)), "gained": nothing, "lacked": nothing}
    compared["possible"] = nothing
    return {f"compared_{name}": np.array(each) for name, each in compared.items()}


def _fake_report(output_dir, participant):
    path = output_dir / f"sub-{participant}.html"
    path.write_text("<html>A stand-in for the report</html>")
    return path


def install(monkeypatch):
    """Replace the model, the atlas and the report. Returns the list of the images or sessions of each fit."""
    calls = []

    def fit_alone(images, settings, announce):
        scan = images.scan
        calls.append(scan.paths)
        return fake_segment(scan.paths, settings, lesion_mask=images.lesion_mask, on_stage=announce)

    def segment_sessions(sessions, settings, *, lesion_masks, on_stage):
        calls.append(sessions)
        results = {
            name: fake_segment(images, settings, lesion_mask=lesion_masks.get(name), on_stage=on_stage)
            for name, images in sessions.items()
        }
        for name, result in results.items():
            if others := [other for other in sessions if other != name and set(sessions[other]) & set(sessions[name])]:
                result.fit.update(_unchanged(result.fit, others))
        return results

    def segment_against(frozen, name, images, settings, *, lesion_mask, on_stage):
        calls.append({**frozen, name: images})
        result = fake_segment(images, settings, lesion_mask=lesion_mask, on_stage=on_stage)
        fits = {label: each.fit.arrays() for label, each in frozen.items()}
        sides = {label: SavedFit.from_arrays(fit | _unchanged(fit, [name])).comparisons for label, fit in fits.items()}
        saved = SavedFit.from_arrays(result.fit | _unchanged(result.fit, list(frozen)))
        references = tuple(Reference(label, None, side) for label, side in sides.items())
        result.fit.update(saved._replace(references=references).arrays())
        return result

    joint = type(sys)("longitudinal")
    joint.segment_sessions, joint.segment_against = segment_sessions, segment_against
    joint.FrozenSession = namedtuple("FrozenSession", "images transforms fit")
    monkeypatch.setitem(sys.modules, "bids_msseg.longitudinal.sessions", joint)
    # The real check would refuse these tiny images as too small for a brain.
    monkeypatch.setattr(
        "bids_msseg.workflow.participant.joining._read", lambda scan, _: [*map(load_volume, scan.paths.values())]
    )
    monkeypatch.setattr("bids_msseg.workflow.participant.fit_inputs.read_contrasts", dict)
    monkeypatch.setattr("bids_msseg.workflow.participant.fit_inputs._fit_alone", fit_alone)
    monkeypatch.setattr("bids_msseg.atlas.cache.atlas_folder", lambda folder: folder)
    monkeypatch.setattr("bids_msseg.atlas.store.atlas_identity", str)
    monkeypatch.setattr("bids_msseg.atlas.store.check_atlas", id)
    monkeypatch.setattr("bids_msseg.atlas.store.network_digests", lambda _: NETWORKS)
    monkeypatch.setattr("bids_msseg.workflow.participant.mapping.prepare_mapping", lambda *_, **__: Mapped())
    monkeypatch.setattr("bids_msseg.runtime.release_memory", lambda: None)
    # Importing the real one would double the time that a process takes to start.
    reports = type(sys)("reports")
    reports.write_participant_report, reports.load_templates = _fake_report, lambda: None
    monkeypatch.setitem(sys.modules, "bids_msseg.reports.participant", reports)
    return calls


class Study:
    """A dataset and its output folder. Runs take place in this process, with the stand-in."""

    def __init__(self, folder, monkeypatch):
        self.dataset, self.output = folder / "bids", folder / "out"
        self.calls = install(monkeypatch)
        monkeypatch.setattr(
            "bids_msseg.workflow.participant.workers.Worker.run", lambda _, work, *arguments: work(*arguments)
        )
        monkeypatch.setattr(
            "bids_msseg.workflow.participant.level.plan_workers", lambda limits, *_: (1, limits.cores, 0)
        )
        monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)

    @property
    def anat(self):
        return self.output / "sub-01" / "anat"

    def add(self, *names):
        make_dataset(self.dataset, *names)
        return self

    def run(self, *options, level="participant"):
        return main([str(self.dataset), str(self.output), level, *map(str, options)])

    def json(self, ending, scan="sub-01"):
        return read_json(self.output, scan, ending)

    def voxels(self, name):
        return np.asarray(nib.load(self.anat / f"sub-01_{name}.nii.gz").dataobj)

    def log(self):
        return "".join(path.read_text() for path in (self.output / "logs").iterdir())


def command(*arguments):
    return [sys.executable, "-m", "tests.workflow.fakes", *map(str, arguments)]


if __name__ in ("__main__", "__mp_main__"):
    install(pytest.MonkeyPatch())
if __name__ == "__main__":
    sys.exit(main())
