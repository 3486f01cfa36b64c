"""Make the accuracy tables of docs/validation.md.

    python benchmarks/validation.py DATA lesions contrasts sampler

lesions    both lesion models and no shape model beside SAMSEG, and structures against the silver standard
contrasts  one patient in all seven combinations of T1w, FLAIR and T2w
sampler    the default chain against two seeds of the full one

Each scan is fitted once, and every variant of the lesion step starts from that fit.
"""

import itertools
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
from bids_msseg.segmentation.refinement import refine_lesions

DEFAULT = Settings()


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

    def both_models(self) -> dict[str, nb.Nifti1Image]:
        sampled = self.sampled()
        return {"paper": self.labels(sampled), "refined": self.labels(refine_lesions(*self.state, sampled))}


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
        } | case.both_models()
        silver = segment(case.images, lesion_mask=case.manual).labels
        row = lesion_row(case, variants)
        row |= {f"silver, {name}": region_dice(variants[name], silver) for name in ("paper", "refined")}
        row["agreement"] = region_dice(variants["refined"], nb.load(case.samseg_path))
        print_row(case.name, row, not patients)
        patients.setdefault((dataset, parts[0]), []).append(list(row.values()))
    means = np.mean([np.mean(scans, axis=0) for scans in patients.values()], axis=0)
    print_row("mean by patient", dict(zip(row, means, strict=True)), False)


def contrasts(data: Path) -> None:
    combinations = [each for size in (1, 2, 3) for each in itertools.combinations(("T1w", "FLAIR", "T2w"), size)]
    for names in combinations:
        case = Case(data / "ljubljana", "sub-26/anat/sub-26", names)
        variants = case.both_models()
        row = lesion_row(case, variants) | {"agreement": region_dice(variants["refined"], nb.load(case.samseg_path))}
        print_row(" + ".join(names), row, names == combinations[0])


def sampler(data: Path) -> None:
    case = Case(data / "ljubljana", "sub-26/anat/sub-26")
    one, other = (case.sampled(burn_in=50, samples=50, random_seed=seed) > DEFAULT.threshold for seed in (1, 2))
    quick = case.sampled() > DEFAULT.threshold
    row = {"full with full": dice(one, other), "default with full": (dice(quick, one) + dice(quick, other)) / 2}
    print_row(case.name, row, True)


def main() -> None:
    tables = {"lesions": lesions, "contrasts": contrasts, "sampler": sampler}
    parser = data_parser(__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    args = parser.parse_args()
    with computing(DEFAULT):
        for name in args.tables:
            tables[name](args.data)


if __name__ == "__main__":
    main()
