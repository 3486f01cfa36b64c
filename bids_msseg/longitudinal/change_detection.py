"""Where each session has lesion that another lacks, and how their images differ.

Comparing two masks would count every difference of their borders. So the other session's images are made like this
one's (`pairing.py`), a U-Net reads the pair, and its answer is weighed with each session's own segmentation
(`lesions/change_evidence.py`). Each pair is judged both ways.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bids_msseg.atlas.store import CHANGE_NETWORK, ensemble_weights, network_extras
from bids_msseg.lesions.change_evidence import Gain, weigh_changes
from bids_msseg.lesions.change_input import pair_channels, pair_input_of, prominence
from bids_msseg.lesions.tiles import predict, tabulate
from bids_msseg.lesions.uncalibrated import change_odds_uncalibrated
from bids_msseg.longitudinal.likeness import Difference, difference_between
from bids_msseg.longitudinal.pairing import Pairing, SharedContrast, Side, made_alike, pair, shared_contrasts, side_of
from bids_msseg.segmentation.pipeline import FittedScan
from bids_msseg.segmentation.refinement import carry_candidates
from bids_msseg.settings import DRAWN_ON
from bids_msseg.threads import each


class PairComparison(NamedTuple):
    """One session against another, at its own voxels.

    gained, possible: as in `Gain`. lacked: the share of the voxel that only the other has as lesion.
    contrast: the one that shows lesions best, of those that were compared. covered: whether both images of it show
    the place. differences: by contrast.
    """

    gained: Float[np.ndarray, " voxel"]
    possible: Float[np.ndarray, " voxel"]
    lacked: Float[np.ndarray, " voxel"]
    covered: Bool[np.ndarray, " voxel"]
    contrast: str
    differences: dict[str, Difference]


class _OneWay(NamedTuple):
    """`excess` has that of each shared contrast."""

    pairing: Pairing
    contrast: str
    covered: Bool[np.ndarray, "slice x y"]
    gain: Gain
    excess: dict[str, Float[np.ndarray, "3"]]


def compare_pairs(
    sessions: Sequence[FittedScan], pairs: Mapping[tuple[int, int], bool]
) -> list[dict[int, PairComparison]]:
    """For each session, against each partner with which it shares a contrast and enough of the brain.

    `pairs` says of each pair whether changes in lesions are to be sought.
    """
    sides = each(side_of, sessions)
    comparisons: list[dict[int, PairComparison]] = [{} for _ in sides]
    for (first, second), sought in pairs.items():
        ways = [(sides[first], sides[second], sought), (sides[second], sides[first], sought)]
        ours, theirs = each(lambda way: _one_way(*way), ways)
        if ours and theirs:
            comparisons[first][second], comparisons[second][first] = _compare(ours, theirs), _compare(theirs, ours)
    return comparisons


def with_gains(session: FittedScan, comparisons: Sequence[PairComparison]) -> FittedScan:
    """A counted change belongs in the mask, even where the session's own segmentation was in doubt.

    Where the change's probability is the higher, it becomes the lesion's, which is then not calibrated.
    """
    if session.lesions is None or not comparisons:
        return session
    gained = np.max([other.gained for other in comparisons], axis=0)
    real = None if session.real is None else np.maximum(session.real, gained)
    return session._replace(lesions=np.maximum(session.lesions, gained), real=real)


def _one_way(own: Side, other: Side, sought: bool) -> _OneWay | None:
    pairing = pair(own, other)
    if not (shared := list(shared_contrasts(pairing))):
        return None
    best = min((contrast.name for contrast in shared), key=DRAWN_ON.index)
    covered = pairing.covered(best)
    gain = _gain(pairing, shared, best, covered) if sought else Gain(*np.zeros((2, *covered.shape), np.float32))
    return _OneWay(pairing, best, covered, gain, {contrast.name: contrast.excess for contrast in shared})


def _gain(
    pairing: Pairing, shared: Sequence[SharedContrast], best: str, covered: Bool[np.ndarray, "slice x y"]
) -> Gain:
    side, atlas = pairing.own, pairing.own.session.scan.trained.atlas
    own, other = np.zeros((2, *side.network_input.images.shape), np.float32)
    for contrast in shared:
        own[..., contrast.channel], other[..., contrast.channel] = made_alike(pairing, contrast)
    pair_input = pair_input_of(side.network_input._replace(images=own), other, side.levels)
    ensemble = ensemble_weights(atlas, CHANGE_NETWORK)
    if network_extras(atlas, CHANGE_NETWORK):
        inputs = tabulate(lambda voxels: pair_channels(pair_input.window(voxels)), pair_input.own.filled)
        log_odds = predict(ensemble, inputs)
    else:
        log_odds = change_odds_uncalibrated(ensemble, pair_input.own, other)
    return weigh_changes(
        np.where(covered, log_odds, np.float32(-np.inf)),
        prominence(pair_input, side.sources.index(best), side.own_grid.spacing),
        side.network_input.sampled,
        pairing.pull(pairing.other.network_input.sampled),
        side.own_grid.affine,
    )


def _compare(ours: _OneWay, theirs: _OneWay) -> PairComparison:
    """What this session lacks is what the other has gained, carried over to this one's voxels."""
    own, other = ours.pairing.own, ours.pairing.other
    return PairComparison(
        gained=carry_candidates(ours.gain.counted, own.at_voxels),
        possible=carry_candidates(ours.gain.possible, own.at_voxels),
        lacked=own.at_voxels(ours.pairing.pull((theirs.gain.counted > 0).view(np.uint8))),
        covered=own.at_voxels(ours.covered.astype(np.float32)) > 0.5,
        contrast=ours.contrast,
        differences={
            name: difference_between(own, other, name, excess, theirs.excess[name])
            for name, excess in ours.excess.items()
            if name in theirs.excess
        },
    )
