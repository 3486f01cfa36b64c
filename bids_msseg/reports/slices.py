"""Slices as pictures, in radiological orientation: the patient's right is on the left."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt8
from PIL import Image, ImageColor

from bids_msseg.atlas.labels import label_table
from bids_msseg.lesions.description import bounding_box

MARGIN_MM = 10.0
# Pictures have a set size whatever the voxels', which bounds the size of a page.
GREY_PIXELS, OUTLINE_PIXELS = 288, 576
DIVERGING = ("#08457e", "#4a98c9", "#f4f4f0", "#f0a04b", "#9a3b00")
SEQUENTIAL = ("#5b1a73", "#b73779", "#f3722c", "#fbc02d", "#fffbd0")


class Plane(NamedTuple):
    """`axis` is the one that is cut; `left` and `right` are the directions at the picture's sides."""

    name: str
    axis: int
    left: str
    right: str


AXIAL, CORONAL, SAGITTAL = PLANES = (
    Plane("axial", 2, "R", "L"),
    Plane("coronal", 1, "R", "L"),
    Plane("sagittal", 0, "A", "P"),
)


@dataclass(frozen=True)
class Frame:
    """The part of a scan that is shown: a box around the brain, with axes towards right, front and top."""

    orientation: Float[np.ndarray, "3 2"]
    box: tuple[slice, ...]
    affine: Float[np.ndarray, "4 4"]
    labels: Int[np.ndarray, "x y z"]

    @classmethod
    def around(cls, segmentation: nib.Nifti1Image) -> "Frame":
        orientation = nib.io_orientation(segmentation.affine)
        labels = nib.apply_orientation(np.asarray(segmentation.dataobj), orientation)
        affine = segmentation.affine @ nib.orientations.inv_ornt_aff(orientation, segmentation.shape)
        inside = is_intracranial(labels)
        margins = np.ceil(MARGIN_MM / nib.affines.voxel_sizes(affine)).astype(int)
        tight = bounding_box(inside if inside.any() else ~inside)
        box = tuple(slice(max(side.start - by, 0), side.stop + by) for side, by in zip(tight, margins, strict=True))
        shift = nib.affines.from_matvec(np.eye(3), [side.start for side in box])
        return cls(orientation, box, affine @ shift, labels[box])

    def arrange(self, image: nib.Nifti1Image) -> Shaped[np.ndarray, "x y z"]:
        """The voxels of an image on the segmentation's grid."""
        return nib.apply_orientation(np.asarray(image.dataobj), self.orientation)[self.box]

    def size_mm(self, plane: Plane) -> tuple[float, float]:
        width, height = np.delete(nib.affines.voxel_sizes(self.affine) * self.labels.shape, plane.axis)
        return round(float(width), 2), round(float(height), 2)

    def centre_of(self, numbers: Sequence[int]) -> list[int]:
        """The voxel in the middle of some labels, or of the frame where they are absent."""
        voxels = np.argwhere(np.isin(self.labels[::2, ::2, ::2], numbers)) * 2
        return np.rint(voxels.mean(axis=0) if len(voxels) else np.array(self.labels.shape) // 2).astype(int).tolist()


def is_intracranial(labels: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    inside = np.ones_like(labels, bool)
    for label in label_table().values():
        if not label.intracranial:
            inside &= labels != label.number
    return inside


def cut(volume: Shaped[np.ndarray, "x y z"], plane: Plane, index: int) -> Shaped[np.ndarray, "rows columns"]:
    return np.moveaxis(volume, plane.axis, 0)[index].T[::-1, ::-1]


def grey_strip(
    slices: Sequence[np.ndarray], size_mm: tuple[float, float], white: float, pixels: int = GREY_PIXELS
) -> str:
    """Slices one under another, as a data address."""
    levels = [np.clip(values * (255 / white), 0, 255).astype(np.uint8) for values in slices]
    size = _pixels(size_mm, pixels)
    tiles = [np.asarray(Image.fromarray(tile).resize(size, Image.Resampling.BICUBIC)) for tile in levels]
    return _address(Image.fromarray(np.vstack(tiles)), "jpeg", quality=80)


def label_strip(
    slices: Sequence[np.ndarray], size_mm: tuple[float, float], colours: dict[int, str], pixels: int = OUTLINE_PIXELS
) -> str:
    """Labels filled with their colours, and clear where they have none."""
    entries = np.zeros(max(label_table()) + 1, np.uint8)
    entries[list(colours)] = np.arange(1, len(colours) + 1)
    tiles = [enlarged(entries[labels], size_mm, pixels) for labels in slices]
    return indexed_picture(np.vstack(tiles), list(colours.values()))


def outline_strip(
    masks: Sequence[np.ndarray], size_mm: tuple[float, float], rings: Sequence[str], pixels: int = OUTLINE_PIXELS
) -> str:
    """Rings of one pixel, in these colours, outside each mask. What is inside is left to be judged."""
    tiles = [enlarged(mask.astype(np.uint8), size_mm, pixels) for mask in masks]
    for tile in filter(np.any, tiles):
        for entry in range(2, len(rings) + 2):
            tile[edges(tile) & (tile == 0)] = entry
    return indexed_picture(np.maximum(np.vstack(tiles), 1) - 1, rings)


def enlarged(
    entries: UInt8[np.ndarray, "rows columns"], size_mm: tuple[float, float], pixels: int = OUTLINE_PIXELS
) -> UInt8[np.ndarray, "h w"]:
    return np.array(Image.fromarray(entries).resize(_pixels(size_mm, pixels), Image.Resampling.NEAREST))


def edges(tile: UInt8[np.ndarray, "h w"]) -> Bool[np.ndarray, "h w"]:
    """The pixels that differ from one beside them."""
    around = np.pad(tile, 1, mode="edge")
    sides = (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:])
    return np.logical_or.reduce([side != tile for side in sides])


def scale_colours(stops: Sequence[str], shares: Any) -> list[str]:
    """The colours at `shares`, from 0 to 1, of a scale."""
    channels = np.array([ImageColor.getrgb(stop) for stop in stops]).T
    mixed = np.array([np.interp(shares, np.linspace(0, 1, len(stops)), channel) for channel in channels])
    return ["#" + bytes(rgb.round().astype(np.uint8)).hex() for rgb in mixed.T]


def stripes(shape: tuple[int, ...]) -> Bool[np.ndarray, "h w"]:
    """The pixels of the diagonal stripes that mean "not significant"."""
    return np.indices(shape).sum(axis=0) % 10 < 3


def stripe_colour(colour: str) -> str:
    """Darker on a light colour, and lighter on a dark one. No single colour would show on the whole of a scale."""
    is_light = np.dot(ImageColor.getrgb(colour), [0.299, 0.587, 0.114]) > 128
    return scale_colours((colour, "#000000" if is_light else "#ffffff"), [0.55])[0]


def heat_picture(shares: Float[np.ndarray, "rows columns"], stops: Sequence[str]) -> str:
    """Values from 0 to 1 on a colour scale, and clear where they are NaN."""
    entries = np.nan_to_num(1.5 + 64 * np.clip(shares, 0, 1)).astype(np.uint8)
    return indexed_picture(entries, scale_colours(stops, np.linspace(0, 1, 65)))


def colour_picture(rgb: UInt8[np.ndarray, "h w 3"]) -> str:
    return _address(Image.fromarray(rgb), "jpeg", quality=85)


def indexed_picture(entries: UInt8[np.ndarray, "h w"], colours: Sequence[str]) -> str:
    """Entry 0 is clear, and entry 1 has the first colour."""
    picture = Image.fromarray(np.ascontiguousarray(entries))
    picture.putpalette([channel for colour in ("#000", *colours) for channel in ImageColor.getrgb(colour)])
    return _address(picture, "png", transparency=0, compress_level=4)


def _pixels(size_mm: tuple[float, float], longest: int) -> tuple[int, int]:
    width, height = (max(round(side / max(size_mm) * longest), 1) for side in size_mm)
    return width, height


def _address(picture: Image.Image, kind: str, **options: Any) -> str:
    encoded = io.BytesIO()
    picture.save(encoded, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
