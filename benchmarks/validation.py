"""Make the tables of the paper's model in docs/validation.md.

    python benchmarks/validation.py DATA lesions sampler

lesions    the paper's model with and without shape beside SAMSEG, and structures against the silver standard
sampler    the default chain against two seeds of the full one

Each scan is fitted once, and every variant of the lesion step starts from that fit.
"""

from dataclasses import replace
from pathlib import Path

import nibabel as nb
import numpy as np
from scoring import data_parser, dice, lesion_scores, region_dice

from bids_msseg import Settings, segment
from bids_msseg.atlas.labels import LESION
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import sample_lesions
from bids_msseg.segmentation.pipeline import computing, fit_scan

DEFAULT = Settings(lesion_model="paper")


class Case:
    """A labelled scan and its fit."""

    def __init__(self, dataset: Path, stem: str, contrasts: tuple[str, ...] = ("T1w", "FLAIR")) -> None:
        self.name = f"{dataset.name} {Path(stem).name}"
        self.images = {name: dataset / f"{stem}_{name}.nii.gz" for name in contrasts}
        self.manual = nb.load(dataset / "derivatives/manual" / f"{stem}_label-L_mask.nii.gz")
        self.samseg_path = dataset / "derivatives/samseg" / f"{stem}_dseg.nii.gz"
        scan, fit = fit_scan(self.images, DEFAULT)
        self.state = (scan, fit, label_voxels(scan, fit))

    def sampled(self, **changes) -> np.ndarray:
        return sample_lesions(*self.state, replace(DEFAULT, **changes))

    def labels(self, lesions: np.ndarray) -> nb.Nifti1Image:
        scan, _, labelling = self.state
        image, grids = scan.voxels.image, (scan.voxels.grid, scan.native_grid)
        labels = resample_labels(image(labelling.labels), image(labelling.confidence), *grids)
        labels[resample(image(lesions), *grids) > DEFAULT.threshold] = LESION
        return nb.Nifti1Image(labels, scan.native_grid.affine)


def print_row(name: str, row: dict[str, float], first: bool) -> None:
    if first:
        print(f"\n| | {' | '.join(row)} |\n|---|{'---|' * len(row)}")
    print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in row.values()) + " |", flush=True)


def lesion_row(case: Case, variants: dict[str, nb.Nifti1Image]) -> dict[str, float]:
    scores = {name: lesion_scores(labels, case.manual) for name, labels in variants.items()}
    return {f"{measure}, {name}": scores[name][measure] for measure in ("dice", "lesion_f1") for name in scores}


def lesions(data: Path) -> None:
    patients: dict[tuple[str, str], list[list[float]]] = {}
    for mask in sorted(data.glob("*/derivatives/manual/**/*_label-L_mask.nii.gz")):
        dataset, _, _, *parts = mask.relative_to(data).parts
        if not (data / dataset / "derivatives/samseg").is_dir():
            continue
        case = Case(data / dataset, "/".join(parts).removesuffix("_label-L_mask.nii.gz"))
        variants = {
            "SAMSEG": nb.load(case.samseg_path),
            "no shape": case.labels(case.sampled(shape_model=False)),
            "paper": case.labels(case.sampled()),
        }
        silver = segment(case.images, lesion_mask=case.manual).labels
        row = lesion_row(case, variants)
        row["silver"] = region_dice(variants["paper"], silver)
        row["agreement"] = region_dice(variants["paper"], nb.load(case.samseg_path))
        print_row(case.name, row, not patients)
        patients.setdefault((dataset, parts[0]), []).append(list(row.values()))
    means = np.mean([np.mean(scans, axis=0) for scans in patients.values()], axis=0)
    print_row("mean by patient", dict(zip(row, means, strict=True)), False)


def sampler(data: Path) -> None:
    case = Case(data / "ljubljana", "sub-26/anat/sub-26")
    one, other = (case.sampled(burn_in=50, samples=50, random_seed=seed) > DEFAULT.threshold for seed in (1, 2))
    quick = case.sampled() > DEFAULT.threshold
    row = {"full with full": dice(one, other), "default with full": (dice(quick, one) + dice(quick, other)) / 2}
    print_row(case.name, row, True)


def main() -> None:
    tables = {"lesions": lesions, "sampler": sampler}
    parser = data_parser(__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    args = parser.parse_args()
    with computing(DEFAULT):
        for name in args.tables:
            tables[name](args.data)


if __name__ == "__main__":
    main()
