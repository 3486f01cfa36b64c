"""Rows of axial slices with their labels, for the manual. Only simulated heads are ever drawn."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nb
import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from bids_msseg.atlas.labels import CSF, LESION, label_table, labels_of

PANEL_INCHES = 2.7
MARK = "#00e5ff"


class Panel(NamedTuple):
    """Lesions are outlined, and `marked` in another colour. With `filled`, the structures are painted too."""

    title: str
    image: np.ndarray
    labels: np.ndarray | None = None
    filled: bool = False
    marked: np.ndarray | None = None


def axial(image: nb.Nifti1Image, index: int) -> np.ndarray:
    return np.asarray(image.dataobj)[:, :, index]


def fullest_slice(mask: np.ndarray, labels: nb.Nifti1Image) -> int:
    """Of the axial slices that show the ventricles well, the one with the most of the mask."""
    ventricles = np.isin(labels.dataobj, labels_of("Lateral-Ventricle")).sum(axis=(0, 1))
    return int((mask.sum(axis=(0, 1)) * np.minimum(ventricles / ventricles.max(), 0.5)).argmax())


def lesion_slice(labels: nb.Nifti1Image) -> int:
    return fullest_slice(np.asarray(labels.dataobj) == LESION, labels)


def save_panels(panels: Sequence[Panel], path: Path) -> None:
    colours = np.zeros((max(label_table()) + 1, 4))
    for number, label in label_table().items():
        if label.intracranial and number != CSF and label.structure != "Cerebral-White-Matter":
            colours[number] = to_rgba(label.color, 0.6)
    height = max(panel.image.shape[1] / panel.image.shape[0] for panel in panels) * PANEL_INCHES + 0.35
    figure = Figure((PANEL_INCHES * len(panels), height), facecolor="black", layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        white = 1.5 * np.percentile(panel.image, 90)
        axes.imshow(panel.image.T, cmap="gray", vmin=0, vmax=white, origin="lower", interpolation="bicubic")
        if panel.filled:
            axes.imshow(colours[panel.labels.T], origin="lower", interpolation="nearest")
        lesions = None if panel.labels is None else panel.labels == LESION
        for mask, colour in ((lesions, label_table()[LESION].color), (panel.marked, MARK)):
            if mask is not None and mask.any():
                axes.contour(mask.T, [0.5], colors=colour, linewidths=1.1)
        # The patient's right is on the left, as in the reports.
        axes.invert_xaxis()
        axes.set_title(panel.title, color="white", fontsize=12)
        axes.set_axis_off()
    figure.savefig(path, dpi=110, pil_kwargs={"quality": 88})
