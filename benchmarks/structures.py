"""Compare a run on oasis with its raters' labels, and its rescans with each other.

bids-msseg DATA/oasis OUT participant --no-lesions && python benchmarks/structures.py DATA OUT [--other OUT2]

With --other, also how far a second run differs, such as one with XLA_FLAGS=--xla_cpu_max_isa=AVX.
"""

from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scoring import data_parser, difference_percent, label_volumes, region_dice

from bids_msseg.atlas.labels import LESION, label_table, labels_of


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--other", type=Path)
    args, ours, theirs, rows = parser.parse_args(), {}, {}, {}
    for path in sorted((manual := args.data / "oasis/derivatives/manual").glob("sub-*/ses-*/anat/*_dseg.nii.gz")):
        name, scan = path.relative_to(manual), path.name.removesuffix("_dseg.nii.gz")
        found, drawn = nb.load(args.out / name), nb.load(path)
        ours[scan], theirs[scan] = label_volumes(found)[:LESION], label_volumes(drawn)[:LESION]
        rows[scan] = row = {"Dice": region_dice(found, drawn)}
        if (peer := manual.with_name("samseg") / name).exists():
            row["SAMSEG's Dice"] = region_dice(nb.load(peer), drawn)
        for structure in ("Lateral-Ventricle", "Inf-Lat-Vent"):
            row[structure], row[f"{structure}, raters"] = (
                each[scan][labels_of(structure)].sum() / 1000 for each in (ours, theirs)
            )
        row["ventricle error %"] = 100 * abs(row["Lateral-Ventricle"] / row["Lateral-Ventricle, raters"] - 1)
        if scan.endswith("ses-2"):
            row["rescan %"] = difference_percent(ours[scan], ours[scan.replace("ses-2", "ses-1")])
        if args.other and (args.other / name).exists():
            row["other run %"] = difference_percent(ours[scan], label_volumes(nb.load(args.other / name)))
    table = pd.DataFrame(rows).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())

    a, b = (np.array([each[scan] for scan in each if scan.endswith("ses-1")]).T for each in (ours, theirs))
    print("\nCorrelation with the raters' volumes, across people")
    for label in np.flatnonzero(b.all(axis=1))[1:]:
        print(f"{label_table()[label].name:32}{np.corrcoef(a[label], b[label])[0, 1]:.2f}")


if __name__ == "__main__":
    main()
