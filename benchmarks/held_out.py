"""The shipped lesion network as it would be without one hospital.

Each of its three models was trained without one. Here that model gets a template without the hospital, and a
calibration from the other two hospitals' masks.
"""

import json
from functools import cache
from pathlib import Path

from benchmarks.reuse import Bench
from benchmarks.scans import HOSPITALS, patients, unlabelled
from bids_msseg import Settings
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import packaged_file
from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights, load_atlas, save_atlas, with_unet
from bids_msseg.files import file_digest
from bids_msseg.lesions.network import LesionNetwork
from bids_msseg.training.cases import Fitted
from bids_msseg.training.lesion_network import UNFITTED, Start, answers_of, fit_calibrations, template_of
from bids_msseg.training.lesions import TrainingScan, fitted_scan


def training_record() -> dict:
    return json.loads(packaged_file("lesion_network.json").read_bytes())


@cache
def fitted(bench: Bench) -> dict[str, Fitted]:
    """Every scan that the network learned from, by its name."""
    # The fits do not depend on the lesion network, so they are kept when it changes.
    folder = bench.folder("bids_msseg.training.examples", without="lesion_network")
    return {
        scan.name: fitted_scan(
            TrainingScan(scan.hospital, scan.person, scan.images, scan.mask), Settings(), folder, alone=True
        )
        for scan in (*patients(bench.data), *unlabelled(bench.data))
    }


def _model_without(bench: Bench, hospital: str) -> dict:
    left_out = {scan["SHA256"]: scan["LeftOutOfModel"] for scan in training_record()["Scans"]}
    (number,) = {left_out[file_digest(scan.mask)] for scan in patients(bench.data) if scan.hospital == hospital}
    return ensemble_weights(load_atlas(atlas_folder(None)), LESION_NETWORK)[number - 1]


@cache
def _uncalibrated(bench: Bench, hospital: str) -> LesionNetwork:
    others = [scan for scan in fitted(bench).values() if scan.site != hospital]
    return LesionNetwork([_model_without(bench, hospital)], template_of(others, Start()), UNFITTED)


@cache
def answers(bench: Bench, name: str) -> list:
    """For each example of one scan, those of the model that never saw its hospital."""
    return answers_of(_uncalibrated(bench, fitted(bench)[name].site), [fitted(bench)[name]])


@cache
def network_without(bench: Bench, hospital: str) -> LesionNetwork:
    assert hospital in HOSPITALS
    others = [name for name, scan in fitted(bench).items() if scan.site != hospital]
    calibrations = fit_calibrations([answer for name in others for answer in answers(bench, name)], UNFITTED)
    return _uncalibrated(bench, hospital)._replace(calibrations=calibrations)


def atlas_without(bench: Bench, hospital: str) -> Path:
    if not (folder := bench.folder(__name__) / f"without-{hospital}").exists():
        network = network_without(bench, hospital)
        save_atlas(
            with_unet(load_atlas(atlas_folder(None)), LESION_NETWORK, network.ensemble, **network.arrays()), folder
        )
    return folder
