"""Another session's images on this one's grid, made alike in place, sharpness, contrast curve and bias field.

The meshes say which voxels show the same anatomy. What still differs between the images after this is change, or noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.calibration import Slices
from bids_msseg.lesions.lesion_input import Levels, tissue_levels
from bids_msseg.lesions.network_input import NetworkInput
from bids_msseg.longitudinal.intensity_matching import matched
from bids_msseg.longitudinal.realignment import residual_shift
from bids_msseg.longitudinal.sharpness import equally_sharp, excess_blur
from bids_msseg.model.queries import values_at
from bids_msseg.segmentation.network_input import Cranium, from_input_grid, in_cranium, network_input_of, sources_of
from bids_msseg.segmentation.pipeline import FittedScan

LEAST_SHARED_MM3 = 50_000
# A place is shown if this much of what is interpolated there was.
LEAST_SHOWN = 0.7


class Side(NamedTuple):
    """One session, on the grid of its network input.

    own_grid: that grid in the session's mm. grid: the same in the atlas's mm.
    sources: the image in each channel. The input's `sampled` is the session's own probability of lesion.
    """

    session: FittedScan
    network_input: NetworkInput
    levels: Levels
    own_grid: Grid
    grid: Grid
    sources: list[str | None]

    def at_voxels(self, image: Slices) -> Float[np.ndarray, " voxel"]:
        return from_input_grid(image, self.own_grid, self.session.scan.voxels)

    def shown(self, contrast: str) -> Bool[np.ndarray, "slice x y"]:
        """Results are saved on the reference's grid, so what lies beyond that does not count.

        Given lesions were left out of the fit, but the images do show them.
        """
        scan, shown = self.session.scan, self.network_input.images[..., self.sources.index(contrast)] > 0
        if scan.given_lesions is not None:
            shown |= self.network_input.sampled > 0
        return shown & (resample(np.ones(scan.native_grid.shape, np.float32), scan.native_grid, self.own_grid) > 0)


class Pairing(NamedTuple):
    """`places` are the voxels of the other's grid that have the same anatomy as our voxels `inside` the cranium."""

    own: Side
    other: Side
    inside: Bool[np.ndarray, "slice x y"]
    places: Float[np.ndarray, "3 inside"]

    def pull(self, image: Slices) -> Slices:
        """An image on the other's grid, carried over to ours."""
        pulled = np.zeros(self.inside.shape, np.float32)
        pulled[self.inside] = ndimage.map_coordinates(image, self.places, np.float32, order=1, mode="grid-constant")
        return pulled

    def covered(self, contrast: str) -> Bool[np.ndarray, "slice x y"]:
        return self.own.shown(contrast) & (self.pull(self.other.shown(contrast).view(np.uint8)) > LEAST_SHOWN)

    def images(self, channel: int) -> tuple[Slices, Slices]:
        """Ours and the other's, both zero wherever either is missing."""
        own, other = (side.network_input.images[..., channel] for side in (self.own, self.other))
        known = self.pull((other > 0).view(np.uint8))
        shown = (own > 0) & (known > LEAST_SHOWN)
        return own * shown, shown * self.pull(other) / np.maximum(known, np.float32(LEAST_SHOWN))

    def shifted(self, shift: Float[np.ndarray, "3 slice x y"]) -> "Pairing":
        """`shift` is in our voxels."""
        to_other = self.own.grid.voxels_in(self.other.grid)[:3, :3].astype(np.float32)
        return self._replace(places=self.places + to_other @ shift[:, self.inside])


class SharedContrast(NamedTuple):
    """Both sessions' images of a contrast, with one curve and bias field. `excess` is as in `equally_sharp`."""

    name: str
    channel: int
    own: Slices
    other: Slices
    excess: Float[np.ndarray, "3"]


def side_of(session: FittedScan) -> Side:
    scan, fit, labelling = session.scan, session.fit, session.labelling
    sources = sources_of(scan.voxels.contrasts)
    sources[-1] = sources[-1] or ("PDw" if "PDw" in scan.contrasts else None)
    cranium = Cranium.of(scan.voxels, in_cranium(labelling))
    network_input, grid = network_input_of(scan, fit, labelling, cranium, session.lesions, sources), cranium.grid
    if scan.given_lesions is not None:
        # The atlas alone labels their voxels, and may have put some outside the cranium.
        network_input = network_input._replace(sampled=resample(*scan.given_lesions, grid))
    return Side(
        session, network_input, tissue_levels(network_input), grid, grid.moved(scan.transforms["atlas"]), sources
    )


def pair(own: Side, other: Side) -> Pairing:
    inside = own.network_input.images.any(axis=-1) | (own.network_input.sampled > 0)
    points = apply_affine(own.grid.affine, np.argwhere(inside))
    ours, theirs = (np.asarray(side.session.fit.positions) for side in (own, other))
    points += values_at(own.session.scan.trained.fine, own.session.fit.positions, theirs - ours, points.T)
    return Pairing(own, other, inside, apply_affine(np.linalg.inv(other.grid.affine), points).T.astype(np.float32))


def shared_contrasts(pairing: Pairing) -> Iterator[SharedContrast]:
    """Those in which both sessions show enough of the same brain."""
    grid = pairing.own.own_grid
    for channel, name in enumerate(pairing.own.sources):
        if name and name == pairing.other.sources[channel]:
            own, other = pairing.images(channel)
            if np.count_nonzero(own) * grid.voxel_mm3 > LEAST_SHARED_MM3:
                other = matched(own, other, grid.spacing)
                yield SharedContrast(name, channel, own, other, excess_blur(own, other, grid.spacing))


def made_alike(pairing: Pairing, contrast: SharedContrast) -> tuple[Slices, Slices]:
    """Our image and the other's, realigned and equally sharp."""
    spacing = pairing.own.own_grid.spacing
    shift = residual_shift(*equally_sharp(contrast.own, contrast.other, contrast.excess), spacing)
    own, other = equally_sharp(*pairing.shifted(shift).images(contrast.channel), contrast.excess)
    return own, matched(own, other, spacing)
