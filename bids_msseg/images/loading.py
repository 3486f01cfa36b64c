"""From a NIfTI file or a nibabel image to a checked volume. docs/images.md states the rules."""

import itertools
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from jaxtyping import Float, Shaped
from nibabel.spatialimages import HeaderDataError, SpatialImage

from bids_msseg.errors import InputError
from bids_msseg.images.volume import Volume

# A 256 mm cube of 0.3 mm voxels has 0.62 billion.
MAX_VOXELS = 2_000_000_000
VOXEL_MM_RANGE = (0.05, 50.0)
# Squares of intensities in this range neither overflow nor vanish in float32.
INTENSITY_RANGE = (1e-15, 1e15)
MANY_MISSING_FRACTION = 0.01
# Rounding a quaternion to float32 alone can move a corner by a few tenths of a millimetre.
FORMS_AGREE_MM = 1.0
MM_PER_UNIT_CODE = {1: 1000.0, 3: 0.001}
RECONVERT = "Convert the scan again from DICOM, for example with dcm2niix."
DATALAD_GET = "Fetch its content with `datalad get`."

Affine = Float[np.ndarray, "4 4"]
Shape = tuple[int, ...]


def load_volume(
    source: str | os.PathLike[str] | SpatialImage, name: str | None = None, *, mask: bool = False
) -> Volume:
    """Read one 3D image, in its own axis order, into memory that it shares with nothing.

    Messages call it `name`, by default its path. Only a `mask` may be constant. Raises InputError.
    """
    warnings: list[str] = []
    if isinstance(source, SpatialImage):
        name = name or source.get_filename() or "image in memory"
        with _errors_naming(name):
            shape = _spatial_shape(source.shape)
            affine = _image_affine(source, shape, warnings)
            voxels = _clean(np.asarray(source.dataobj).reshape(shape), mask, warnings)
    elif isinstance(source, str | os.PathLike):
        name = name or str(source)
        with _errors_naming(name), _open(Path(source)) as stream:
            header = _read_header(stream)
            shape = _spatial_shape(header.get_data_shape())
            affine = _header_affine(header, shape, warnings)
            voxels = _clean(_read_voxels(stream, header, shape), mask, warnings)
    else:
        raise InputError(f"{name or 'image'}: got a {type(source).__name__}. Give a path or a nibabel image.")
    return Volume(voxels, affine, name, tuple(f"{name}: {warning}" for warning in warnings))


@contextmanager
def _errors_naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{name}: permission denied. Make the file readable for this user.") from error
    except HeaderDataError as error:
        raise InputError(f"{name}: the header is damaged ({error}). {RECONVERT}") from error
    except (OSError, EOFError, zlib.error, isal_zlib.error) as error:  # type: ignore[misc]
        raise InputError(f"{name}: the file is truncated or damaged ({error}). Copy or download it again.") from error


@contextmanager
def _open(path: Path) -> Iterator[BinaryIO]:
    if path.is_symlink() and not path.exists():
        raise InputError(f"the link points to {path.readlink()}, which is not there. {DATALAD_GET}")
    if not path.is_file():
        raise InputError("there is no such file. Give the path of a .nii or .nii.gz file.")
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        start = file.read(16)
        file.seek(0)
        if not start:
            raise InputError("the file is empty. Copy or download it again.")
        if start.startswith(b"/annex/objects/"):
            raise InputError(f"the file is a git-annex placeholder. {DATALAD_GET}")
        # The content decides, because renaming between .nii and .nii.gz is a common slip.
        yield stack.enter_context(igzip.open(file, "rb")) if start.startswith(b"\x1f\x8b") else file


def _read_header(stream: BinaryIO) -> nib.Nifti1Header:
    """Parse the header as it is: nibabel's repairs would turn a voxel size of 0 into 1 mm."""
    block = stream.read(nib.Nifti2Header.sizeof_hdr)
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if len(block) >= kind.sizeof_hdr:
            header = kind(block[: kind.sizeof_hdr], check=False)
            if header["sizeof_hdr"] == kind.sizeof_hdr and header["magic"] == kind.single_magic:
                return header
    raise InputError(f"the file is truncated or is not a single-file NIfTI image. {RECONVERT}")


def _read_voxels(stream: BinaryIO, header: nib.Nifti1Header, shape: Shape) -> Shaped[np.ndarray, "x y z"]:
    code, offset = int(header["datatype"]), float(header["vox_offset"])
    if code not in nib.nifti1.data_type_codes.value_set() or header.get_data_dtype().itemsize == 0:
        raise HeaderDataError(f"data type {code} cannot be read")
    if not 0 <= offset < 2**31:
        raise HeaderDataError(f"the voxels start at byte {offset}")
    dtype = header.get_data_dtype()
    expected = math.prod(shape) * dtype.itemsize
    stream.seek(max(int(offset), header.single_vox_offset))
    content = stream.read(expected)
    if len(content) < expected:
        raise EOFError(f"{len(content)} of {expected} bytes of voxels")
    # The gzip checksum is only verified at the end of the stream.
    while stream.read(1 << 20):
        pass
    stored = np.frombuffer(content, dtype).reshape(shape, order="F")
    slope, intercept = header.get_slope_inter()
    if slope is None or (slope, intercept) == (1, 0) or dtype.names:
        return stored
    with np.errstate(over="ignore", invalid="ignore"):
        return stored * np.float64(slope) + intercept


def _spatial_shape(claimed: Shape) -> Shape:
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


def _image_affine(image: SpatialImage, shape: Shape, warnings: list[str]) -> Affine:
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


def _clean(voxels: Shaped[np.ndarray, "x y z"], mask: bool, warnings: list[str]) -> Float[np.ndarray, "x y z"]:
    """A finite float32 copy."""
    if voxels.dtype.names:
        voxels = _gray_channel(voxels)
    with np.errstate(over="ignore", invalid="ignore"):
        if voxels.dtype.kind == "c":
            voxels = np.abs(voxels)
        data = _within_float32(voxels).astype(np.float32)
    finite = np.isfinite(data)
    missing = data.size - np.count_nonzero(finite)
    known = data[finite] if missing else data
    if not mask and (known.size == 0 or known.min() == known.max()):
        value = known.flat[0] if known.size else np.nan
        raise InputError(f"the image is constant (every voxel is {value:g}), so it shows no anatomy. {RECONVERT}")
    if missing:
        data[~finite] = 0
    if missing > MANY_MISSING_FRACTION * data.size:
        warnings.append(f"{missing / data.size:.0%} of the voxels are NaN or infinite, and are read as 0.")
    return data


def _gray_channel(voxels: Shaped[np.ndarray, "x y z"]) -> Shaped[np.ndarray, "x y z"]:
    if not (np.array_equal(voxels["R"], voxels["G"]) and np.array_equal(voxels["R"], voxels["B"])):
        raise InputError("this is a colour image. Give the scan's original intensities.")
    return voxels["R"]


def _within_float32(voxels: Shaped[np.ndarray, "x y z"]) -> Shaped[np.ndarray, "x y z"]:
    """Bring an extreme scale to about 1000. A power of two keeps every ratio of intensities exact."""
    low, high = INTENSITY_RANGE
    if voxels.dtype.kind != "f" or low < float(np.fmax.reduce(voxels, axis=None)) < high:
        return voxels
    magnitudes = np.abs(voxels[np.isfinite(voxels) & (voxels != 0)])
    # Not the maximum: one wild voxel must not flush the others to zero.
    typical = float(np.quantile(magnitudes, 0.99, method="lower")) if magnitudes.size else 1.0
    return voxels if low < typical < high else np.ldexp(voxels, 10 - math.frexp(typical)[1])
