"""From the published template, parcels and surface to our arrays."""

import csv
import gzip
import io
from collections.abc import Mapping

import nibabel as nib
import numpy as np
from jaxtyping import Float, Int, UInt8
from PIL import Image, ImageDraw
from scipy import ndimage

from bids_msseg.atlas.parcels import parcel_table
from bids_msseg.atlas.standard import Standard

# The published parcels follow one brain's folds, which other brains share only roughly.
SMOOTHING_MM = 2.0
PIXELS_PER_MM = 2.0


def convert_standard(template: Mapping[str, bytes], parcels: Mapping[str, bytes]) -> Standard:
    image, drawn = (nib.Nifti1Image.from_bytes(gzip.decompress(part["image"])) for part in (template, parcels))
    number_of, numbers = {parcel.name: parcel.number for parcel in parcel_table()}, np.zeros(256, np.uint8)
    for row in csv.DictReader(io.StringIO(parcels["names"].decode())):
        numbers[int(row["id"])] = number_of.get(row["label"], 0)
    labels = ndimage.affine_transform(
        numbers[np.asarray(drawn.dataobj)],
        np.linalg.solve(drawn.affine, image.affine),
        output_shape=image.shape,
        order=0,
    )
    surface, depth, painted = (
        nib.GiftiImage.from_bytes(gzip.decompress(each))
        for each in (template["surface"], template["depth"], parcels["surface"])
    )
    names = painted.labeltable.get_labels_as_dict()
    on_surface = np.array([number_of.get(names[key], 0) for key in painted.agg_data()])
    vertices, faces = surface.agg_data()
    picture = _draw_surface(vertices, faces, on_surface, depth.agg_data())
    return Standard(np.asarray(image.dataobj.get_unscaled(), np.uint8), _filled(labels), picture)  # type: ignore[attr-defined]


def _filled(labels: UInt8[np.ndarray, "x y z"]) -> UInt8[np.ndarray, "x y z"]:
    """The template is symmetric, so both hemispheres vote on one map."""
    middle = len(labels) // 2
    halves = np.array([labels[: middle + 1], labels[middle:][::-1]])
    best, most = np.zeros(halves.shape[1:], np.uint8), np.zeros(halves.shape[1:], np.float32)
    for parcel in parcel_table():
        votes = ndimage.gaussian_filter((halves == parcel.number).mean(axis=0, dtype=np.float32), SMOOTHING_MM)
        best[votes > most], most = parcel.number, np.maximum(votes, most)
    half = best[tuple(ndimage.distance_transform_edt(most < 0.01, return_distances=False, return_indices=True))]
    return np.concatenate([half, half[-2::-1]])


def _draw_surface(
    vertices: Float[np.ndarray, "vertex 3"], faces: Int[np.ndarray, "face 3"], parcels: np.ndarray, depth: np.ndarray
) -> UInt8[np.ndarray, "rows columns 2"]:
    corners = vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 0]) / np.linalg.norm(normals, axis=1)
    light = 255 * (0.55 + 0.45 * facing) * np.where(depth[faces].mean(axis=1) > 0, 0.88, 1)
    pixels, views = PIXELS_PER_MM * (vertices.max(axis=0) - corners)[..., 1:] + 4, []
    width, height = pixels.max(axis=(0, 1)).astype(int) + 5
    for side in (-1, 1):
        pen = ImageDraw.Draw(view := Image.new("LA", (width, height)))
        for face in np.argsort(side * corners[:, :, 0].mean(axis=1)):
            pen.polygon(pixels[face].ravel().tolist(), (int(np.median(parcels[faces[face]])), int(light[face])))
        views.append(np.asarray(view)[:, ::-side])
    return np.hstack(views)
