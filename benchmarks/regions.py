"""The cortical parcels against their raters', and our mask in standard space against ITK's from the saved transform."""

import nibabel as nb
import numpy as np
import SimpleITK as itk

from benchmarks.reuse import Bench
from benchmarks.scoring import dice, labels_on
from bids_msseg.atlas.parcels import HEMISPHERES, PARCELS, SPACE
from bids_msseg.cli import app
from bids_msseg.derivatives.saved import SavedScan


def run(bench: Bench, dataset: str, participant: str, *options: str) -> SavedScan:
    out = bench.folder(__name__) / dataset
    if app.main([str(bench.data / dataset), str(out), "participant", "--participant-label", participant, *options]):
        raise SystemExit(f"{dataset} {participant} was not segmented. The log in {out} says why.")
    return SavedScan(out, participant, None)


def parcel_dice(bench: Bench, participant: str) -> float:
    """Within the voxels that both call cortex."""
    scan, name = run(bench, "mindboggle", participant, "--no-lesions"), f"seg-{PARCELS}_dseg.nii.gz"
    manual = nb.load(SavedScan(bench.data / "mindboggle/derivatives/manual", participant, None).path(name))
    found, drawn, first = labels_on(scan.image(name), manual), labels_on(manual, manual), HEMISPHERES[0].first
    both = (found > first) & (drawn > first)
    return np.mean([dice(found[both] == parcel, drawn[both] == parcel) for parcel in np.unique(drawn[drawn > first])])


def dice_with_itk(bench: Bench) -> float:
    scan = run(bench, "ljubljana", "26", "--contrasts", "T1w", "FLAIR", "--output-spaces", SPACE)
    native, ours = (itk.ReadImage(scan.path(f"{space}label-L_mask.nii.gz")) for space in ("", f"space-{SPACE}_"))
    field = itk.ReadImage(scan.path(f"from-T1w_to-{SPACE}_mode-image_xfm.nii.gz"), itk.sitkVectorFloat64)
    theirs = itk.Resample(native, ours, itk.DisplacementFieldTransform(field), itk.sitkNearestNeighbor)
    return dice(itk.GetArrayFromImage(ours) > 0, itk.GetArrayFromImage(theirs) > 0)


def measure(bench: Bench) -> dict:
    return {"parcel_dice": [parcel_dice(bench, person) for person in ("01", "02")], "itk_dice": dice_with_itk(bench)}
