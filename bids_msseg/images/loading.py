"""From a file or a nibabel image to a checked volume."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from isal import igzip, isal_zlib
from jaxtyping import Float, Shaped
from nibabel.spatialimages import HeaderDataError, SpatialImage

from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.headers import HEADER_BYTES, RECONVERT, Header, image_affine, parse_header, spatial_shape
from bids_msseg.images.volume import Volume

# Squares of intensities in this range neither overflow nor vanish in float32.
INTENSITY_RANGE = (1e-15, 1e15)
MANY_MISSING_FRACTION = 0.01
# No gzip file unpacks to more than this many times its size.
MOST_COMPRESSION = 1032
DATALAD_GET = "Fetch its content with `datalad get`."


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
            shape = spatial_shape(source.shape)
            affine, stored = image_affine(source, shape, warnings), np.asarray(source.dataobj).reshape(shape)
            voxels = _clean(_unwrapped(stored, warnings), mask, warnings)
    elif isinstance(source, str | os.PathLike):
        name = name or str(source)
        with _errors_naming(name), _open(Path(source)) as stream:
            header = parse_header(stream.read(HEADER_BYTES), warnings)
            _check_size(Path(source), header)
            affine, stored = header.grid.affine, _unwrapped(_read_voxels(stream, header), warnings)
            voxels = _clean(_scaled(stored, *header.scaling), mask, warnings)
    else:
        raise InputError(f"{name or 'image'}: got a {type(source).__name__}. Give a path or a nibabel image.")
    return Volume(voxels, affine, name, tuple(f"{name}: {warning}" for warning in warnings))


def read_grid(path: Path) -> Grid:
    """The grid that `load_volume` would give, from the header alone."""
    with _errors_naming(str(path)), _open(path) as stream:
        _check_size(path, header := parse_header(stream.read(HEADER_BYTES), []))
        return header.grid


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
        # The voxels of an Analyze image have no mark of their own.
        if path.suffix.lower() == ".img" and path.with_suffix(".hdr").is_file():
            path = path.with_suffix(".hdr")
        file = stack.enter_context(path.open("rb"))
        start = file.read(16)
        file.seek(0)
        if not start:
            raise InputError("the file is empty. Copy or download it again.")
        if start.startswith(b"/annex/objects/"):
            raise InputError(f"the file is a git-annex placeholder. {DATALAD_GET}")
        # The content decides, because renaming between .nii and .nii.gz is a common slip.
        yield stack.enter_context(igzip.open(file, "rb")) if start.startswith(b"\x1f\x8b") else file


def _check_size(path: Path, header: Header) -> None:
    """Refuse a header that claims more than the file can hold, before any memory is set aside for it."""
    size, claimed = path.stat().st_size, math.prod(header.grid.shape) * header.dtype.itemsize
    if claimed > MOST_COMPRESSION * size:
        raise EOFError(f"its header claims {claimed:,} bytes of voxels, and the whole file has {size:,}")


def _read_voxels(stream: BinaryIO, header: Header) -> Shaped[np.ndarray, "x y z"]:
    expected = math.prod(header.grid.shape) * header.dtype.itemsize
    stream.seek(header.offset)
    content = stream.read(expected)
    if len(content) < expected:
        raise EOFError(f"{len(content)} of {expected} bytes of voxels")
    # The gzip checksum is only verified at the end of the stream.
    while stream.read(1 << 20):
        pass
    return np.frombuffer(content, header.dtype).reshape(header.grid.shape, order="F")


def _scaled(stored: Shaped[np.ndarray, "x y z"], slope: float, intercept: float) -> Shaped[np.ndarray, "x y z"]:
    if (slope, intercept) == (1, 0) or stored.dtype.names:
        return stored
    with np.errstate(over="ignore", invalid="ignore"):
        return stored * np.float64(slope) + intercept


def _unwrapped(voxels: Shaped[np.ndarray, "x y z"], warnings: list[str]) -> Shaped[np.ndarray, "x y z"]:
    """Unsigned values that were stored as signed leap from the top of their range to its bottom. Anatomy does not."""
    if voxels.dtype.kind not in "if":
        return voxels
    low, high = float(voxels.min()), float(voxels.max())
    if not (low < -100 and 100 < high < 2**31 and low >= -(2**31)):
        return voxels
    period = 2.0 ** math.ceil(math.log2(high - low + 1))
    if min(-low, high) < 0.4 * period:
        return voxels
    signed = voxels.astype(np.float32)
    unsigned = np.where(signed < 0, signed + period, signed)
    # The very lowest value may be padding.
    known = (signed[1:] > -period / 2) & (signed[:-1] > -period / 2)
    leaps = [np.count_nonzero(known & (np.abs(np.diff(each, axis=0)) > 0.75 * period)) for each in (signed, unsigned)]
    if leaps[0] <= 4 * leaps[1] + 10:
        return voxels
    warnings.append(
        "its brightest voxels are negative, as when unsigned values are stored as signed. They were read as unsigned."
    )
    return unsigned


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
