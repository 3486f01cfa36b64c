"""Judge the lesion network with one hospital left out at a time, beside the paper's model.

    python benchmarks/lesions.py DATA OUT [--hospitals NAME ...] [--contrasts all T1w T2w]

For each hospital, a network is trained as `train-lesions` does on the other two. Masks are compared on the FLAIR's own
grid. Fits and networks are kept in OUT, so a run can be stopped, or shared between processes with --hospitals.
OUT/without-<hospital> is an atlas folder with that network.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage
from scoring import data_parser, voxel_mm3

from bids_msseg import Settings, runtime
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import LESION_NETWORK, load_atlas, save_atlas, with_unet
from bids_msseg.cli.train_lesions import find_labelled
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.unet import refine
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.statistics.agreement import DETECTED_SHARE, SMALLEST_LESION_MM3, lesion_agreement
from bids_msseg.training.examples import Example
from bids_msseg.training.lesion_network import train_network
from bids_msseg.training.lesions import Labelled, example_of, shapes_to_implant
from bids_msseg.training.settings import LesionSettings

HOSPITALS = {"ljubljana": ("ljubljana",), "catania": ("catania",), "tabriz": ("tabriz", "ms3seg")}
SIZES_MM3 = (SMALLEST_LESION_MM3 - 1e-3, 14, 50, 200, np.inf)


def scans_of(data: Path, hospital: str) -> list[Labelled]:
    return [
        scan for name in HOSPITALS[hospital] for scan in find_labelled(data / name, data / name / "derivatives/manual")
    ]


def fitted(scan: Labelled, out: Path) -> Example:
    return example_of(scan, Settings(), atlas_folder(None), out / "examples")


def train_without(hospital: str, data: Path, out: Path, settings: LesionSettings) -> list[dict]:
    scans = [scan for other in HOSPITALS if other != hospital for scan in scans_of(data, other)]
    examples, people = [fitted(scan, out) for scan in scans], [scan.person for scan in scans]
    shapes = shapes_to_implant(examples, data / "lesion-masks", atlas_folder(None))
    return train_network(examples, people, shapes, None, settings, out / f"without-{hospital}.work", vars(settings))


def found_by_size(found: np.ndarray, manual: np.ndarray, mm3: float) -> Iterator[tuple[str, int]]:
    numbers, _ = ndimage.label(manual, np.ones((3, 3, 3)))
    sizes, covered = np.bincount(numbers.ravel())[1:], np.bincount(numbers.ravel(), found.ravel())[1:]
    bands = np.digitize(sizes * mm3, SIZES_MM3)
    for band, least in enumerate(SIZES_MM3[:-1], start=1):
        yield f"drawn from {least:.0f}", (bands == band).sum()
        yield f"found from {least:.0f}", (covered >= DETECTED_SHARE * sizes)[bands == band].sum()


def score(scan: Labelled, example: Example, members: list[dict]) -> Iterator[dict]:
    manual = nb.load(scan.mask)
    drawn, mm3 = manual.get_fdata() > 0.5, voxel_mm3(manual)
    paper = example.paper.astype("f4")
    for model, probability in (("paper", paper), ("refined", refine(members, example.view, paper))):
        found = (
            resample(probability, example.grid, Grid(manual.shape, manual.affine))
            > Settings(lesion_model=model).threshold
        )
        row = lesion_agreement(found, drawn, mm3) | dict(found_by_size(found, drawn, mm3))
        yield row | {"model": model, "summed_ml": probability.sum(dtype=float) * example.grid.voxel_mm3 / 1000}


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--hospitals", nargs="+", choices=HOSPITALS, default=list(HOSPITALS))
    parser.add_argument("--contrasts", nargs="+", default=["all", "T1w", "T2w"], help="all, or names joined by +")
    parser.add_argument(
        "--steps", type=int, default=4000, help="of each training; the shipped weights had twice as many"
    )
    args, rows = parser.parse_args(), []
    logging.basicConfig(format="%(message)s")
    logging.getLogger("bids_msseg.training").setLevel(logging.INFO)
    runtime.keep_freed_memory()
    with computing(Settings()):
        for hospital in args.hospitals:
            members = train_without(hospital, args.data, args.out, LesionSettings(steps=args.steps))
            if not (folder := args.out / f"without-{hospital}").exists():
                save_atlas(with_unet(load_atlas(atlas_folder(None)), LESION_NETWORK, members), folder)
            for scan in scans_of(args.data, hospital):
                person = str(Path(scan.person).relative_to(args.data))
                for contrasts in args.contrasts:
                    names = scan.images if contrasts == "all" else contrasts.split("+")
                    if set(names) <= set(scan.images):
                        example = fitted(scan._replace(images={name: scan.images[name] for name in names}), args.out)
                        about = {"contrasts": contrasts, "hospital": hospital, "person": person}
                        rows += [about | row for row in score(scan, example, members)]
    table, measures = pd.DataFrame(rows), ["dice", "lesion_f1", "manual_ml", "found_ml", "summed_ml"]
    people = table.groupby(["contrasts", "hospital", "person", "model"])[measures].mean().unstack()
    by_size = table.groupby(["contrasts", "model"]).sum(numeric_only=True).filter(like=" from ")
    for each in (people, people.groupby(["contrasts", "hospital"]).mean(), people.groupby("contrasts").mean(), by_size):
        print(each.round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
