"""The noise of a change in volume, and the answer to a known loss. Losses are planted by another tool, bidsgate."""

from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.reuse import Bench, kept
from benchmarks.scans import Images
from benchmarks.scoring import REGIONS, labels_on
from benchmarks.visits import changes, frozen, images_in, joint, rescanned, visits_of
from bids_msseg.atlas.labels import WHOLE_BRAIN, label_table, labels_of
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.volume_changes import volume_ratios
from bids_msseg.longitudinal.volumetry import follow_volumes
from bids_msseg.simulation.artefacts import in_slices

PARENCHYMA = [label.number for label in label_table().values() if label.parenchyma]
# The labels that shrink, the share that is left, and the row that should show it.
LOSSES = {"brain": (PARENCHYMA, 0.98, WHOLE_BRAIN), "thalamus": (labels_of("Thalamus")[:1], 0.95, "Left-Thalamus")}
NAMES = [label_table()[label].name for label in REGIONS]
RESCANNED = ("1003", "1004")


def oasis(bench: Bench, person: str) -> list[Images]:
    return visits_of(bench.data / f"oasis/sub-{person}", "T1w")


def shrunk(images: Images, labels: nb.Nifti1Image, kind: str, order: int = 1, falloff_mm: float = 12) -> Images:
    """bidsgate's warp. Its own interpolation is linear, which moves fine detail by less than the warp says."""
    from bidsgate.inject_atrophy import displacement

    image, (members, left, _) = images["T1w"], LOSSES[kind]
    region, data = ndimage.binary_fill_holes(np.isin(labels_on(labels, image), members)), image.get_fdata(dtype="f4")
    places = np.indices(data.shape, "f4") + displacement(data.shape, image.header.get_zooms(), region, left, falloff_mm)
    warped = ndimage.map_coordinates(data, places, order=order)
    if order > 1:
        warped = warped.clip(0) * ndimage.map_coordinates(data != 0, places, order=0)
    return {"T1w": nb.Nifti1Image(warped, image.affine)}


def recovered(kind: str, planted: pd.DataFrame, plain: pd.DataFrame | None = None) -> float:
    """The share of a planted loss that is measured, beyond what the `plain` pair shows."""
    _, left, row = LOSSES[kind]
    found = planted.at[row, "change_percent"] - (0 if plain is None else plain.at[row, "change_percent"])
    return found / (100 * (left - 1))


def differences(table: pd.DataFrame) -> dict:
    """Of one pair of scans whose change should be zero."""
    regions = table.loc[NAMES]
    sizes, scores = regions["change_percent"].abs(), regions["change_percent"] / regions["standard_error_percent"]
    return {
        "brain": table.at[WHOLE_BRAIN, "change_percent"],
        "brain_error": table.at[WHOLE_BRAIN, "standard_error_percent"],
        "regions": sizes.mean(),
        "within_two_errors": (scores.abs() <= 2).sum(),
        "worst_lobe": table.filter(regex="^(Left|Right)-.*-Lobe", axis=0)["change_percent"].abs().max(),
    }


def rescan(bench: Bench, out: Path) -> dict:
    return {person: differences(changes(joint(out, person, *oasis(bench, person)))) for person in RESCANNED}


def turned(bench: Bench, out: Path) -> dict:
    """One head in four positions, and what the two corrections for the scanner each take from the whole brain."""
    table = changes(joint(out, "turned", *visits_of(bench.data / "turned/sub-01", "T1w")))
    sessions = [SavedSession(SavedScan(out, "turned", label)) for label in "1234"]
    registered = {each.label: each.registered(each.fit.tracking) for each in sessions}
    bare = {
        label: own._replace(tracked=own.tracked._replace(ratios=volume_ratios(own.tracked.registration)))
        for label, own in registered.items()
    }
    uncorrected, results = follow_volumes({each.label: each.labelled_volumes for each in sessions}, bare), {}
    scale = {each.label: 100 * each.fit.tracking.stretch.sum() for each in sessions}
    for (earlier, later), own in table.groupby(["from_session", "to_session"]):
        raw = uncorrected.changes(earlier, later)
        results[f"{earlier[4:]} to {later[4:]}"] = differences(own) | {
            "raw_brain": raw[WHOLE_BRAIN].percent,
            "raw_regions": np.mean([abs(raw[name].percent) for name in NAMES]),
            "skull": scale[later] - scale[earlier],
        }
    return results


def losses(bench: Bench, out: Path) -> dict:
    """Of brain and of thalamus, in the second scan of a real pair."""
    first, second = oasis(bench, "1003")
    plain, labels = changes(joint(out, "1003", first, second)), SavedScan(out, "1003", "2").image("dseg.nii.gz")
    return {
        kind: recovered(kind, changes(joint(out, f"1003{kind}", first, shrunk(second, labels, kind))), plain)
        for kind in LOSSES
    }


def head(bench: Bench, out: Path) -> dict:
    """The same in a whole head with fresh noise and motion, and a scanner that magnifies it."""
    images, results = images_in(bench.data / "head/sub-01", "T1w"), {}
    first = rescanned(images, -0.5)
    labels = nb.load(bench.data / "head/derivatives/samseg/sub-01/anat/sub-01_dseg.nii.gz")
    # bidsgate's usual falloff of 12 mm takes part of the skull along.
    for kind, order, falloff_mm in (("brain", 1, 2), ("brain", 1, 12), ("thalamus", 1, 12), ("thalamus", 3, 12)):
        second = rescanned(shrunk(images, labels, kind, order, falloff_mm), 0.5)
        table = changes(joint(out, f"head{kind}{order}{falloff_mm}", first, second))
        results[f"{kind} {order} {falloff_mm}"] = recovered(kind, table)
    second = rescanned(images, 0.5)["T1w"]
    magnified = {"T1w": nb.Nifti1Image(second.dataobj, np.diag([1.005, 1.005, 1.005, 1]) @ second.affine)}
    return results | {"magnified": changes(joint(out, "headdrift", first, magnified)).at[WHOLE_BRAIN, "change_percent"]}


def protocol(bench: Bench, out: Path) -> dict:
    """The second scan of a real pair in 3 mm slices, and with another contrast curve."""
    first, second = oasis(bench, "1003")
    plain, image = changes(joint(out, "1003", first, second)), nb.as_closest_canonical(second["T1w"])
    voxels, grid, results = image.get_fdata(dtype="f4"), Grid(image.shape, image.affine), {}
    for name, (changed, own) in {"slices": in_slices(voxels, grid, 3), "curve": (voxels**1.5, grid)}.items():
        table = changes(joint(out, f"1003{name}", first, {"T1w": nb.Nifti1Image(changed, own.affine)}))
        results[name] = (table["change_percent"] - plain["change_percent"])[WHOLE_BRAIN]
    return results


def asymmetry(bench: Bench, out: Path) -> dict:
    """Each real pair with --freeze, both ways. What does not cancel is the bias of freezing the first."""
    results = {}
    for person in RESCANNED:
        measured, labelled, pair = [], [], oasis(bench, person)
        for name, sessions in ((f"{person}forward", pair), (f"{person}backward", pair[::-1])):
            measured.append(np.log1p(changes(frozen(out, name, *sessions))["change_percent"] / 100))
            first, second = (pd.Series(SavedSession(SavedScan(out, name, label)).labelled_volumes) for label in "12")
            labelled.append(np.log(second / first))
        biases = {"changes": 100 * sum(measured) / 2, "volumes": 100 * sum(labelled) / 2}
        results[person] = {key: [own[WHOLE_BRAIN], own[NAMES].abs().mean()] for key, own in biases.items()}
        results[person]["rescan"] = 100 * np.mean([own[NAMES].abs().mean() for own in measured])
    return results


def measure(bench: Bench) -> dict:
    out = bench.folder(__name__)
    return {
        experiment.__name__: kept(out / f"{experiment.__name__}.json", partial(experiment, bench, out))
        for experiment in (rescan, turned, asymmetry, losses, head, protocol)
    }
