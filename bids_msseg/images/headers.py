"""What an image file's header says."""

import itertools
import math
from typing import NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Float
from nibabel.freesurfer import mghformat
from nibabel.spatialimages import HeaderDataError, SpatialImage

from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid

# A 256 mm cube of 0.3 mm voxels has 0.62 billion.
MAX_VOXELS = 2_000_000_000
VOXEL_MM_RANGE = (0.05, 50.0)
# Rounding a quaternion to float32 alone can move a corner by a few tenths of a millimetre.
FORMS_AGREE_MM = 1.0
MM_PER_UNIT_CODE = {1: 1000.0, 3: 0.001}
HEADER_BYTES = nib.Nifti2Header.sizeof_hdr
RECONVERT = "Convert the scan again from DICOM, for example with dcm2niix."
_TO_NIFTI = "Convert it to NIfTI, for example with 3D Slicer or mri_convert."
# Formats that are not read: where their mark lies, the mark, what the file then is, and the remedy.
_FOREIGN = (
    (128, b"DICM", "a DICOM file", "Convert its series to NIfTI, for example with dcm2niix."),
    (0, b"NRRD", "an NRRD image", _TO_NIFTI),
    (0, b"ObjectType", "a MetaImage", _TO_NIFTI),
    (0, b"CDF", "a MINC image", _TO_NIFTI),
    (0, b"\x89HDF", "an HDF5 file, such as a MINC 2 image", _TO_NIFTI),
    (0, b"PK\x03\x04", "a zip archive", "Unpack it."),
    (0, b"\x1f\x8b", "compressed twice", "Run gunzip on it once."),
    (0, b"version https://git-lfs", "a Git LFS pointer", "Fetch its content with `git lfs pull`."),
)

Affine = Float[np.ndarray, "4 4"]
Shape = tuple[int, ...]


class Header(NamedTuple):
    """The voxels start at byte `offset`, with the first axis fastest, and are to be scaled by slope and intercept."""

    grid: Grid
    dtype: np.dtype
    offset: int
    scaling: tuple[float, float] = (1.0, 0.0)


def parse_header(block: bytes, warnings: list[str]) -> Header:
    """The content decides the format. A header is taken as it is: nibabel would turn a voxel size of 0 into 1 mm."""
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if len(block) >= kind.sizeof_hdr:
            header = kind(block[: kind.sizeof_hdr], check=False)
            if header["sizeof_hdr"] == kind.sizeof_hdr:
                return _nifti_header(header, warnings)
    if block.startswith((1).to_bytes(4, "big")) and len(block) >= mghformat.DATA_OFFSET:
        return _mgh_header(block)
    for start, mark, name, remedy in _FOREIGN:
        if block.startswith(mark, start):
            raise InputError(f"the file is {name}, and not a NIfTI image. {remedy}")
    raise InputError(f"the file is truncated or is not a single-file NIfTI image. {RECONVERT}")


def _nifti_header(header: nib.Nifti1Header, warnings: list[str]) -> Header:
    if header["magic"] == header.pair_magic:
        raise InputError(f"this is the header of a .hdr and .img pair, and not a single-file NIfTI image. {_TO_NIFTI}")
    if header["magic"] != header.single_magic:
        raise InputError(f"this is an Analyze header, which does not tell left from right. {RECONVERT}")
    shape = spatial_shape(header.get_data_shape())
    grid = Grid(shape, _header_affine(header, shape, warnings))
    code, offset = int(header["datatype"]), float(header["vox_offset"])
    if code not in nib.nifti1.data_type_codes.value_set() or header.get_data_dtype().itemsize == 0:
        raise HeaderDataError(f"data type {code} cannot be read")
    if not 0 <= offset < 2**31:
        raise HeaderDataError(f"the voxels start at byte {offset}")
    slope, intercept = header.get_slope_inter()
    scaling = (1.0, 0.0) if slope is None else (slope, intercept)
    return Header(grid, header.get_data_dtype(), max(int(offset), header.single_vox_offset), scaling)


def _mgh_header(block: bytes) -> Header:
    stated = np.frombuffer(block, mghformat.header_dtype, 1)[0]
    if stated["goodRASFlag"] <= 0:
        raise InputError(f"this MGH image has no orientation, so left cannot be told from right. {RECONVERT}")
    if stated["type"] not in mghformat.data_type_codes.value_set():
        raise HeaderDataError(f"data type {stated['type']} cannot be read")
    header = mghformat.MGHHeader(stated.tobytes(), check=False)
    grid = Grid(spatial_shape(tuple(stated["dims"])), _checked(header.get_affine().astype(np.float64)))
    return Header(grid, header.get_data_dtype(), mghformat.DATA_OFFSET)


def spatial_shape(claimed: Shape) -> Shape:
    shape = tuple(int(size) for size in claimed)
    text = " x ".join(map(str, shape))
    if min(shape, default=0) < 1:
        raise HeaderDataError(f"its size is {text}")
    if math.prod(shape[3:]) > 1:
        raise InputError(f"this is a 4D series ({text}). Extract the one 3D volume to segment.")
    if len(shape) < 3 or min(shape[:3]) == 1:
        raise InputError(f"this is a single slice ({text}). Give a 3D scan of the whole brain.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"the header claims {text} voxels, and the limit is {MAX_VOXELS:,}. "
            "If that is true, resample the image to larger voxels; if not, convert it again."
        )
    return shape[:3]


def image_affine(image: SpatialImage, shape: Shape, warnings: list[str]) -> Affine:
    header = image.header
    if isinstance(header, nib.Nifti1Header):
        # nibabel lets `affine` be edited in place, and updates the header only on saving.
        if image.affine is None or np.allclose(image.affine, header.get_best_affine(), equal_nan=True):
            return _header_affine(header, shape, warnings)
        return _checked(_in_mm(image.affine, header))
    if isinstance(header, nib.AnalyzeHeader) or image.affine is None:
        raise InputError(f"this format does not tell left from right. {RECONVERT}")
    return _checked(np.array(image.affine, dtype=np.float64))


def _header_affine(header: nib.Nifti1Header, shape: Shape, warnings: list[str]) -> Affine:
    """The sform if it is set and usable, else the qform."""
    sform = _in_mm(header.get_sform(), header) if header["sform_code"] > 0 else None
    qform = _in_mm(_qform(header), header) if header["qform_code"] > 0 else None
    if qform is None:
        if sform is None:
            raise InputError(f"neither qform nor sform is set, so left cannot be told from right. {RECONVERT}")
        return _checked(sform)
    if sform is None:
        return _checked(qform)
    if _affine_fault(qform):
        return _checked(sform)
    if fault := _affine_fault(sform):
        warnings.append(f"the sform {fault}, so the qform is used.")
        return qform
    if np.linalg.det(sform) * np.linalg.det(qform) < 0:
        warnings.append("qform and sform disagree about left and right. The sform is used; check the sides.")
    elif (gap := _disagreement_mm(sform, qform, shape)) > FORMS_AGREE_MM:
        warnings.append(f"qform and sform disagree by up to {gap:.1f} mm. The sform is used.")
    return sform


def _qform(header: nib.Nifti1Header) -> Affine:
    """All NaN where the header's fields describe no transform."""
    header = header.copy()
    # The standard reads a handedness of 0 as 1.
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    try:
        with np.errstate(invalid="ignore"):
            return header.get_qform()
    except (HeaderDataError, ValueError):
        return np.full((4, 4), np.nan)


def _in_mm(affine: Affine, header: nib.Nifti1Header) -> Affine:
    scaled = np.array(affine, dtype=np.float64)
    scaled[:3] *= MM_PER_UNIT_CODE.get(int(header["xyzt_units"]) % 8, 1.0)
    return scaled


def _affine_fault(affine: Affine) -> str | None:
    if not (np.abs(affine) <= np.finfo(np.float32).max).all():
        return "is not finite"
    spacing = nib.affines.voxel_sizes(affine)
    if abs(np.linalg.det(affine[:3, :3])) <= 0.01 * spacing.prod():
        return "is singular"
    if spacing.min() < VOXEL_MM_RANGE[0] or spacing.max() > VOXEL_MM_RANGE[1]:
        return f"gives voxels of {' x '.join(f'{size:.3g}' for size in spacing)} mm, which suggests wrong units"
    return None


def _checked(affine: Affine) -> Affine:
    if fault := _affine_fault(affine):
        raise InputError(f"the affine {fault}. {RECONVERT}")
    return affine


def _disagreement_mm(sform: Affine, qform: Affine, shape: Shape) -> float:
    """The largest gap at a corner of the image, leaving aside shear, which a qform cannot hold."""
    unsheared = nib.Nifti2Header()
    unsheared.set_qform(sform)
    corners = np.array(list(itertools.product(*[(0, size - 1) for size in shape], [1])))
    return float(np.linalg.norm(corners @ (unsheared.get_qform() - qform).T, axis=1).max())
