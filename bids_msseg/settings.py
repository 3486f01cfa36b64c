"""The choices that shape a segmentation."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_msseg.errors import InputError

# In order of preference as the reference image.
CONTRASTS = ("T1w", "UNIT1", "FLAIR", "T2w", "PDw")
# Where several share a lesion mask's grid, it was drawn on the first of these.
DRAWN_ON = ("FLAIR", "T2w", "PDw", "T1w", "UNIT1")
DEFAULT_CONTRASTS = ("T1w", "FLAIR", "T2w")
DEFAULT_THRESHOLDS = {"paper": 0.3, "refined": 0.5}
CHOICES = {
    "lesion_model": tuple(DEFAULT_THRESHOLDS),
    "covariance": ("diagonal", "full"),
    "device": ("auto", "cpu", "gpu"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of `segment` and `segment_visits`, named after the command's flags. None takes the default.

    lesions: False segments structures only, as --no-lesions does.
    lesion_model: "paper" is that of Cerri et al. 2021, and "refined" adds the lesion network.
    lesion_threshold: the probability above which a voxel is lesion. The default is 0.3 for "paper", and else 0.5.
    shape_model: False leaves out the VAE of lesion shape, as --no-shape-model does.
    samples, burn_in: sweeps of the lesion sampler. Giving either runs exactly that many, and 50 of the other.
    covariance: the form of the Gaussians.
    random_seed: of all random draws.
    save_probabilities: also keep every structure's probability map, as the result's `probabilities`.
    atlas_dir: a prepared atlas. The default is $BIDS_MSSEG_ATLAS_DIR, or else the user's cache, filled on first use.
    device: "auto" takes a GPU if there is one, and the CPU if that fails.
    """

    lesions: bool = True
    lesion_model: Literal["paper", "refined"] = "refined"
    lesion_threshold: float | None = None
    shape_model: bool = True
    samples: int | None = None
    burn_in: int | None = None
    covariance: Literal["diagonal", "full"] = "diagonal"
    random_seed: int = 0
    save_probabilities: bool = False
    atlas_dir: Path | str | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}. Choose one of: {', '.join(choices)}.")
        if not 0 < self.threshold < 1:
            raise InputError(f"The lesion threshold is {self.threshold}. Give a probability above 0 and below 1.")
        if self.samples is not None and self.samples < 1:
            raise InputError(f"The number of samples is {self.samples}. Give at least 1.")
        if self.burn_in is not None and self.burn_in < 0:
            raise InputError(f"The burn-in is {self.burn_in} sweeps. Give 0 or more.")
        if not 0 <= self.random_seed < 2**32:
            raise InputError(f"The random seed is {self.random_seed}. Give a whole number from 0 to {2**32 - 1}.")

    @property
    def threshold(self) -> float:
        """The lesion probability above which a voxel is labelled as lesion."""
        return DEFAULT_THRESHOLDS[self.lesion_model] if self.lesion_threshold is None else self.lesion_threshold
