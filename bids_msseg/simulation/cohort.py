"""The people of the demo, and what age and MS have done to their brains."""

from typing import NamedTuple

import numpy as np


class Visit(NamedTuple):
    """The volumes of the brain, the thalamus and the ventricles, as multiples of the template's.

    `new_lesions` have appeared since the visit before.
    """

    scales: tuple[float, float, float]
    new_lesions: int = 0


class Person(NamedTuple):
    """`severity` scales the atrophy of MS. `new_lesions` has a count for each later, yearly visit."""

    label: str
    age: int
    sex: str
    severity: float = 0.0
    lesion_ml: float = 0.0
    edss: float | None = None
    new_lesions: tuple[int, ...] = ()

    @property
    def group(self) -> str:
        return "patient" if self.severity else "control"


# As in real patients, disability follows the atrophy loosely, and the lesion load more loosely still.
PEOPLE = (
    Person("sim01", 29, "F"),
    Person("sim02", 44, "M"),
    Person("sim03", 56, "F"),
    Person("sim04", 37, "F"),
    Person("sim05", 50, "M"),
    Person("sim06", 40, "F"),
    Person("sim07", 31, "F", 0.6, 3.0, 2.5, (3,)),
    Person("sim08", 38, "F", 1.2, 14.0, 3.5, (5,)),
    Person("sim09", 47, "F", 1.3, 7.0, 6.0),
    Person("sim10", 42, "M", 0.9, 9.0, 2.0),
    Person("sim11", 53, "M", 0.8, 4.5, 4.0),
    Person("sim12", 55, "F", 1.5, 21.0, 5.5),
    Person("sim13", 35, "F", 0.7, 6.0, 1.0, (2,)),
    Person("sim14", 46, "M", 1.0, 12.0, 4.5),
)
# Each is a change of the log volumes of the brain, the thalamus and the ventricles. The warp is smooth, so that only
# about half of a change comes about. What was planted is therefore measured after the warp.
AGEING_A_YEAR = np.array([-0.002, -0.002, 0.02])
MS_ATROPHY = np.array([-0.06, -0.3, 0.75])
MS_ATROPHY_A_YEAR = np.array([-0.012, -0.025, 0.07])
PERSONAL_SD = np.array([0.015, 0.03, 0.2])
TEMPLATE_AGE = 35
# The template is a good deal larger than an average head.
HEAD_SIZES, HEAD_SIZE_SD = {"F": 0.69, "M": 0.77}, 0.04


def head_size(person: Person, random: np.random.Generator) -> float:
    """The head's volume, as a multiple of the template's."""
    return HEAD_SIZES[person.sex] * np.exp(random.normal(0, HEAD_SIZE_SD))


def visits_of(person: Person, random: np.random.Generator) -> list[Visit]:
    first = (person.age - TEMPLATE_AGE) * AGEING_A_YEAR + person.severity * MS_ATROPHY + random.normal(0, PERSONAL_SD)
    yearly = AGEING_A_YEAR + person.severity * MS_ATROPHY_A_YEAR
    return [Visit(tuple(np.exp(first + year * yearly)), new) for year, new in enumerate((0, *person.new_lesions))]
