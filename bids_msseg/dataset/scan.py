"""A scan: the images of one participant in one session."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Choice:
    """The image chosen for one contrast, among which candidates, and why. `enhanced`: it had a contrast agent."""

    path: Path
    candidates: tuple[Path, ...]
    reason: str
    scanner: dict[str, Any] = field(default_factory=dict)
    enhanced: bool = False


@dataclass(frozen=True)
class Scan:
    """Labels are without `sub-` and `ses-`. `problem` says why the scan cannot be segmented, if it cannot.

    `notes` say what the user should know of the choice of images. They become warnings of the result.
    `skipped` has the images that the user ruled out, each with the list that names it.
    `post_contrast` is a T1w with a contrast agent, beside a native one. It is none of the `images`, which are fitted.
    """

    participant: str
    session: str | None = None
    images: dict[str, Choice] = field(default_factory=dict)
    lesion_mask: Path | None = None
    problem: str | None = None
    notes: tuple[str, ...] = ()
    skipped: dict[Path, str] = field(default_factory=dict)
    post_contrast: Choice | None = None

    @property
    def folder(self) -> Path:
        """Where its files lie within a dataset, raw or derived."""
        return Path(f"sub-{self.participant}", f"ses-{self.session}" if self.session else "", "anat")

    @property
    def paths(self) -> dict[str, Path]:
        return {contrast: choice.path for contrast, choice in self.images.items()}

    @property
    def name(self) -> str:
        return "_".join(self.folder.parts[:-1])
