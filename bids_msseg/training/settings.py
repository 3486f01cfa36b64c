"""The choices that shape a training run."""

import math
from dataclasses import dataclass
from typing import Literal

from bids_msseg.atlas.vae_layers import DECODED
from bids_msseg.errors import InputError

SMALLEST_NORMALISED_BATCH = 8
CROP_RANGE = (41, min(DECODED))
DEFAULT_PRIOR_SCANS = 10.0


@dataclass(frozen=True, kw_only=True)
class ShapeSettings:
    """Each matches the flag of `train-shape` with the same name. The defaults are the paper's."""

    start: Literal["random", "atlas"] = "random"
    epochs: int = 1000
    batch_size: int = 10
    learning_rate: float = 1e-4
    crop: int | None = None
    validation_fraction: float = 0.2
    random_seed: int = 0

    @property
    def keeps_moments(self) -> bool:
        """Lesion loads differ a hundredfold, so only many whole masks give batch norm moments that can be trusted."""
        return self.start == "atlas" or self.crop is not None or self.batch_size < SMALLEST_NORMALISED_BATCH

    def __post_init__(self) -> None:
        _check(self.learning_rate, self.random_seed)
        if self.crop is not None and not CROP_RANGE[0] <= self.crop <= CROP_RANGE[1]:
            raise InputError(f"The crop is {self.crop} voxels wide. Give {CROP_RANGE[0]} to {CROP_RANGE[1]}.")
        if not 0 < self.validation_fraction < 1:
            raise InputError(f"The validation fraction is {self.validation_fraction}. Give above 0 and below 1.")


@dataclass(frozen=True, kw_only=True)
class LesionSettings:
    """Each matches the flag of `train-lesions` with the same name. The defaults made the shipped weights."""

    network: Literal["lesions", "changes"] = "lesions"
    start: Literal["random", "atlas"] = "random"
    steps: int = 8000
    learning_rate: float | None = None
    random_seed: int = 0

    @property
    def rate(self) -> float:
        """Fine-tuning takes smaller steps, so that a few scans do not undo what the network knows."""
        return self.learning_rate or {"random": 3e-3, "atlas": 5e-4}[self.start]

    def __post_init__(self) -> None:
        _check(self.rate if self.learning_rate is None else self.learning_rate, self.random_seed)


def _check(learning_rate: float, random_seed: int) -> None:
    if not 0 < learning_rate < math.inf:
        raise InputError(f"The learning rate is {learning_rate}. Give a number above 0.")
    if not 0 <= random_seed < 2**32:
        raise InputError(f"The random seed is {random_seed}. Give a whole number from 0 to {2**32 - 1}.")
