"""The oasis scans against their raters' labels, and their rescans against each other."""

import nibabel as nb
import numpy as np

from benchmarks.reuse import Bench
from benchmarks.scans import load, segmented
from benchmarks.scoring import difference_percent, label_volumes, region_dice
from bids_msseg import Settings
from bids_msseg.atlas.labels import LESION, label_table, labels_of


def measure(bench: Bench) -> dict:
    oasis, ours, theirs, rows = bench.data / "oasis", {}, {}, []
    for path in sorted((manual := oasis / "derivatives/manual").glob("sub-*/ses-*/anat/*_dseg.nii.gz")):
        name, scan = path.relative_to(manual), path.name.removesuffix("_dseg.nii.gz")
        image = oasis / name.with_name(f"{scan}_T1w.nii.gz")
        found, drawn = segmented(bench, load({"T1w": image}), Settings(lesions=False)).labels, nb.load(path)
        ours[scan], theirs[scan] = label_volumes(found)[:LESION], label_volumes(drawn)[:LESION]
        row = {"person": name.parts[0].removeprefix("sub-"), "dice": region_dice(found, drawn)}
        if (peer := manual.with_name("samseg") / name).exists():
            row["samseg_dice"] = region_dice(nb.load(peer), drawn)
        for structure in ("Lateral-Ventricle", "Inf-Lat-Vent"):
            row[structure] = ours[scan][labels_of(structure)].sum() / theirs[scan][labels_of(structure)].sum()
        if scan.endswith("ses-2"):
            row["rescan_percent"] = difference_percent(ours[scan], ours[scan.replace("ses-2", "ses-1")])
        rows.append(row)
    found, drawn = (np.array([each[scan] for scan in each if scan.endswith("ses-1")]).T for each in (ours, theirs))
    in_everyone = np.flatnonzero(drawn.all(axis=1))[1:]
    correlations = {label_table()[label].name: np.corrcoef(found[label], drawn[label])[0, 1] for label in in_everyone}
    return {"rows": rows, "correlations": correlations}
