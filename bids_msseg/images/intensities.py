"""Which voxels the model can use. It reads log intensities, so zero marks a voxel as missing."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bids_msseg.errors import InputError
from bids_msseg.images.volume import Volume

# Normal noise has this standard deviation for a median absolute deviation of one.
SD_PER_MAD = 1.4826

# Values this far below the bright tissue are rounding residue of earlier resampling, not signal.
RESIDUE = 1e-4
SATURATED_SHARE = 0.8
SATURATED_AREA = 0.02
FEWEST_USABLE_MM3 = 20_000
# One value on this share of the image's faces is a fill. Interpolation leaves it constant only to within rounding.
FILL_SHARE, FILL_TOLERANCE = 0.2, 1e-4
LARGEST_BRAIN_MM3 = 2.3e6
# Noise and interpolation leave fewer voxels than this clearly negative.
NEGATIVE_SHARE = 0.15


def shift_ratio_image(volume: Volume) -> Volume:
    """Move a UNIT1 image stored from -0.5 to 0.5, in any unit, into the positive range."""
    low, high = volume.data.min(), volume.data.max()
    if low > -0.25 * high:
        return volume
    return replace(volume, data=np.where(volume.data == 0, 0, volume.data - low))


def restore_zero(volume: Volume) -> Volume:
    """Shift an image whose tissue is partly negative, as after z-scoring, until its darkest part is at zero."""
    sparse = volume.data[::2, ::2, ::2]
    if sparse.min() >= 0:
        return volume
    values, counts = np.unique(_faces(volume.data), return_counts=True)
    fill = values[counts.argmax()] if counts.max() > FILL_SHARE * counts.sum() else np.nan
    if not (shown := sparse[sparse != fill]).size:
        return volume
    darkest, bright = np.percentile(shown, [0.1, 98])
    centred = abs(sparse.mean(dtype=float)) < 0.02 * sparse.std(dtype=float)
    if not centred and np.mean(shown < -0.1 * abs(bright)) < NEGATIVE_SHARE:
        return volume
    # A background below the tissue was shifted with it, unless it is padding from far away.
    zero = fill if darkest - (bright - darkest) / 2 < fill < min(np.percentile(shown, 5), 0) else darkest
    warning = (
        f"{volume.name} has many negative voxels, as after z-scoring, so {-zero:.3g} was added to it. "
        "That can shift volumes by a few percent. Give the original intensities if you have them."
    )
    data = np.where(volume.data == fill, 0, volume.data - zero).astype(np.float32)
    return replace(volume, data=data, warnings=(*volume.warnings, warning))


def _faces(data: Float[np.ndarray, "x y z"]) -> Float[np.ndarray, " voxel"]:
    return np.concatenate([np.moveaxis(data, axis, 0)[[0, -1]].ravel() for axis in range(3)])


def usable(volume: Volume) -> tuple[Volume, Bool[np.ndarray, "x y z"] | None]:
    """The volume with unusable voxels at zero, and where it was saturated, if anywhere."""
    volume = replace(volume, data=without_fill(volume))
    positive = volume.data > 0
    if np.count_nonzero(positive) * volume.grid.voxel_mm3 < FEWEST_USABLE_MM3:
        raise InputError(
            f"{volume.name} has under {FEWEST_USABLE_MM3 // 1000} ml of positive voxels, which is too little for a "
            "brain. Give a magnitude image, and check the voxel size in its header."
        )
    saturated = saturated_slices(volume.data, positive)
    data, warnings = volume.data, volume.warnings
    if saturated is not None:
        data = np.where(saturated, 0, data)
        warnings += (f"{volume.name} has a saturated slice, whose voxels were treated as missing.",)
    sparse = data[::2, ::2, ::2]
    if not (sparse > 0).any():
        raise InputError(f"{volume.name} is saturated throughout, like a mask. Give the MR image itself.")
    bright = np.percentile(sparse[sparse > 0], 90)
    return replace(volume, data=np.where(data > RESIDUE * bright, data, np.float32(0)), warnings=warnings), saturated


def without_fill(volume: Volume) -> Float[np.ndarray, "x y z"]:
    """The voxels without a positive constant that stands for air, as resampling or a rescaled zero leaves it.

    In a whole head, a dark fill becomes noise again, so that air and bone stay dark. Any other counts as missing.
    """
    data, faces = volume.data, _faces(volume.data)
    shown = np.sort(faces[faces > 0])
    counts = np.searchsorted(shown, shown * (1 + FILL_TOLERANCE), side="right") - np.arange(len(shown))
    if counts.max(initial=0) < FILL_SHARE * len(faces):
        return data
    value = shown[counts.argmax()]
    fill = (data >= value) & (data <= value * (1 + FILL_TOLERANCE))
    rest, data = (data > 0) & ~fill, data.copy()
    if np.count_nonzero(rest & (data < value)) > np.count_nonzero(rest) / 5:
        # Some tissue may have this very value, so only the part outside the head goes.
        data[~fill_enclosed(rest)] = 0
    elif np.count_nonzero(rest) * volume.grid.voxel_mm3 > LARGEST_BRAIN_MM3:
        data[fill] *= np.random.default_rng(0).rayleigh(np.sqrt(2 / np.pi), np.count_nonzero(fill))
    elif rest.any():
        data[fill] = 0
    return data


def saturated_slices(
    data: Float[np.ndarray, "x y z"], positive: Bool[np.ndarray, "x y z"]
) -> Bool[np.ndarray, "x y z"] | None:
    """The voxels at the image's maximum in slices, along any axis, that hold little else."""
    at_maximum = data == data.max()
    if np.count_nonzero(at_maximum) < SATURATED_AREA * data.size / max(data.shape):
        return None
    flagged = np.zeros(data.shape, bool)
    for axis in range(3):
        others = tuple(other for other in range(3) if other != axis)
        count = at_maximum.sum(axis=others, keepdims=True)
        mostly = count >= SATURATED_SHARE * positive.sum(axis=others, keepdims=True)
        flagged |= mostly & (count >= SATURATED_AREA * data.size / data.shape[axis])
    return flagged & at_maximum if flagged.any() else None


def fill_enclosed(mask: Bool[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """The mask with its holes filled. Labelling is several times faster than SciPy's own filling."""
    gaps, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return gaps[1:-1, 1:-1, 1:-1] != gaps[0, 0, 0]


def cauchy_weights(residuals: Float[np.ndarray, " n"], outlier: float, least: float = 1e-9) -> Float[np.ndarray, " n"]:
    """For robust least squares: a residual of `outlier` robust SDs counts half. `least` is added to that scale."""
    return 1 / (1 + (residuals / (outlier * SD_PER_MAD * np.median(np.abs(residuals)) + least)) ** 2)
