"""The label table that ships with the package."""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

BACKGROUND = 0
CSF = 24
LESION = 99
HYPOINTENSITIES = (77, 80)
# Gray matter, white matter and lesions.
WHOLE_BRAIN = "Whole-Brain"
# The paper's thirteen, in the order in which they are shown.
MAIN_STRUCTURES = (
    *("Cerebral-Cortex", "Cerebral-White-Matter", "Thalamus", "Caudate", "Putamen", "Pallidum", "Hippocampus"),
    *("Amygdala", "Accumbens-area", "Brain-Stem", "Cerebellum-Cortex", "Cerebellum-White-Matter", "Lateral-Ventricle"),
)
WHITE_MATTER = ("Cerebral-White-Matter", "Cerebellum-White-Matter", "Brain-Stem")
DEEP_GRAY = ("Thalamus", "Caudate", "Putamen", "Pallidum", "Accumbens-area")
# Sums of structures, both sides together. The ventral diencephalon is much white matter, and is left out.
GRAY_TOTALS = {
    "Gray-Matter": ("Cerebral-Cortex", "Cerebellum-Cortex", *DEEP_GRAY, "Hippocampus", "Amygdala"),
    "Deep-Gray-Matter": DEEP_GRAY,
}


class Label(NamedTuple):
    """One row of `atlas/labels.tsv`. `structure` is the name that left and right share."""

    number: int
    name: str
    structure: str
    side: str
    tissue: str
    color: str
    follows_raters: str

    @property
    def reliable(self) -> bool | None:
        """Whether its volume follows raters' across people, where that has been measured."""
        return {"yes": True, "no": False}.get(self.follows_raters)

    @property
    def intracranial(self) -> bool:
        return self.tissue != "outside"

    @property
    def parenchyma(self) -> bool:
        return self.tissue in ("white", "gray", "lesion")


def packaged_file(name: str) -> Path:
    """A file of the top-level `atlas/` folder, which a wheel carries inside this package."""
    in_wheel = Path(__file__).with_name("data")
    return (in_wheel if in_wheel.is_dir() else Path(__file__).parents[2] / "atlas") / name


@cache
def label_table() -> dict[int, Label]:
    """Every label by its FreeSurfer number, in ascending order."""
    with packaged_file("labels.tsv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter="\t"))[1:]
    return {int(number): Label(int(number), *rest) for number, *rest in rows}


def labels_of(*structures: str) -> list[int]:
    """The label numbers, left and right, of the named structures."""
    return [label.number for label in label_table().values() if label.structure in structures]
