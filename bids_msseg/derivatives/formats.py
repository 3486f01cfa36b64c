"""Images, transforms and arrays on disk. They carry no date, so that two runs can be compared."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from jaxtyping import Float
from nibabel import Nifti1Image

from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json
from bids_msseg.files import atomic_write
from bids_msseg.images.volume import as_nifti


def image_bytes(image: Nifti1Image) -> bytes:
    # A slice at a time, since an uncompressed copy of a large image would double its memory.
    with igzip.IGzipFile(fileobj=(packed := io.BytesIO()), mode="wb", compresslevel=2, mtime=0) as stream:
        image.to_stream(stream)
    return packed.getvalue()


def write_image(path: Path, image: Nifti1Image, sidecar: Mapping[str, Any] | None = None) -> None:
    atomic_write(path, image_bytes(image))
    if sidecar is not None:
        write_json(path.with_name(path.name.replace(".nii.gz", ".json")), sidecar)


def read_image(path: Path) -> Nifti1Image:
    """An image that `write_image` wrote."""
    return Nifti1Image.from_bytes(igzip.decompress(path.read_bytes()))


def itk_transform() -> Any:
    """Imported late, as that is slow."""
    from nitransforms.io.itk import ITKLinearTransform

    return ITKLinearTransform


def write_transform(path: Path, reference_to_moving: Float[np.ndarray, "4 4"]) -> None:
    """Write the ITK transform that brings the moving image onto the reference.

    ITK resamples by pulling, so the file maps points the other way: from the reference to the moving image.
    """
    atomic_write(path, itk_transform().from_ras(np.asarray(reference_to_moving)).to_string())


def write_displacements(
    path: Path, offsets: Float[np.ndarray, "x y z 3"], affine: Float[np.ndarray, "4 4"], sidecar: Mapping[str, Any]
) -> None:
    """ITK holds a field as vectors in the fifth dimension, in LPS mm."""
    image = as_nifti((offsets * [-1, -1, 1]).astype(np.float32)[:, :, :, None], affine)
    image.header.set_intent("vector")
    write_image(path, image, sidecar)


def read_displacements(path: Path) -> tuple[Float[np.ndarray, "x y z 3"], Float[np.ndarray, "4 4"]]:
    """The offsets and the affine that `write_displacements` was given."""
    image = read_image(path)
    return np.asarray(image.dataobj)[:, :, :, 0] * [-1, -1, 1], image.affine


def read_transform(path: Path) -> Float[np.ndarray, "4 4"]:
    """The matrix from points of the reference to points of the moving image, in RAS+ mm."""
    return itk_transform().from_string(path.read_text()).to_ras()


def zipped(contents: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in contents.items():
            method = zipfile.ZIP_STORED if name.endswith(".gz") else zipfile.ZIP_DEFLATED
            # A bare ZipInfo has a fixed date.
            archive.writestr(zipfile.ZipInfo(name), content, method, 1)
    return buffer.getvalue()


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    atomic_write(path, array_bytes(arrays))


def array_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    contents = {}
    for name, array in {**arrays, "format_version": np.array(FORMAT_VERSION)}.items():
        np.save(content := io.BytesIO(), array, allow_pickle=False)
        contents[f"{name}.npy"] = content.getvalue()
    return zipped(contents)
