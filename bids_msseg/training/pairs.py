"""Patches to train the change network on: one scan twice, with lesions that come and go, and all else that differs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bids_msseg.lesions.change_input import Images, pair_channels, pair_input_of
from bids_msseg.lesions.lesion_input import Levels
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.longitudinal.sharpness import equally_sharp
from bids_msseg.simulation.artefacts import with_ghosts
from bids_msseg.simulation.implants import Kind, LesionShape, draw_lesions, lesion_offsets, soften, texture
from bids_msseg.training.cutting import PATCH, THIN_MM, Truth, as_marked, cutter, draw_place, merge, turned
from bids_msseg.training.examples import Example

# The chance of each set of contrasts, as T1w, FLAIR and T2w.
CONTRAST_CHANCES = {
    (1, 1, 1): 0.2,
    (1, 1, 0): 0.3,
    (0, 1, 1): 0.05,
    (0, 1, 0): 0.1,
    (1, 0, 1): 0.05,
    (1, 0, 0): 0.15,
    (0, 0, 1): 0.15,
}
SLICES_MM = (1, 1, 1, 2, 3, 3, 3, 4, 5)
# Most false changes lie on the cortex, so this many more patches are cut anywhere in the brain.
ANYWHERE = 0.25
# The chance that one of two thin scans was really scanned in thick slices.
RESAMPLED = 0.4
# The chances of lesions that both sessions get, that only this one gets, and that only the other gets.
STABLE, GAINED, LOST = 0.3, 0.5, 0.2
# As shares of white matter: a change that cannot be seen, and would only teach the network to guess, and a clear one.
INVISIBLE, VISIBLE = 0.06, 0.18
FLAIR = INPUT_CONTRASTS.index("FLAIR")


def draw_pair(
    random: np.random.Generator, example: Example, levels: Levels, shapes: Sequence[LesionShape]
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    """The channels, and where this session has lesion that the other lacks. `levels` are the example's."""
    thin = example.network_input.thickness_mm < THIN_MM
    merged = int(random.choice(SLICES_MM)) if thin else 1
    place = "brain" if random.random() < ANYWHERE else draw_place(random, example)
    cut, whole = cutter(random, example, place, merged), example.network_input
    truth, kinds = cut(example.truth), cut(example.kinds).astype(np.uint8)
    images = _some_contrasts(random, cut(whole.images) / np.exp(levels.white))
    network_input, shown = whole._replace(images=images, anatomy=cut(whole.anatomy)), images > 0
    own, other, gained = _change_lesions(random, network_input, truth, kinds, shapes)
    other = _displace(random, _scale_gray_matter(random, other, kinds, levels), network_input)
    own, other = (_disturb(random, each, network_input, kinds) * shown for each in (own, other))
    to_own, variance = _other_slices(random, merged, network_input.thickness_mm)
    own, other, excess = merge(own, merged), np.tensordot(to_own, other, 1), np.array([variance, 1 / 6, 1 / 6])
    gained = merge(gained, merged)
    if thin and merged == 1 and random.random() < RESAMPLED:
        own, other, gained, more = _resample_one(random, own, other, gained)
        excess += more
    own, other = _equalise(random, own, other, excess)
    anatomy, thickness_mm = merge(network_input.anatomy, merged), network_input.thickness_mm * merged
    thick = network_input._replace(images=own, anatomy=anatomy, sampled=0 * own[..., 0], thickness_mm=thickness_mm)
    # The spread differs with the protocol, whatever that makes of lesions.
    error = np.exp(random.normal(0, 0.2, 3)).astype(np.float32)
    pair = pair_input_of(thick, other, Levels(0 * levels.white, levels.gray * error, levels.white_sd * error))
    return turned(random, pair_channels(pair), as_marked(gained))


def _equalise(
    random: np.random.Generator, own: Images, other: Images, excess: Float[np.ndarray, "3"]
) -> tuple[Images, Images]:
    """Both are scanned, and then made equally sharp by a measurement that is only roughly right."""
    for channel in np.flatnonzero(own.any(axis=(0, 1, 2))):
        blurs = random.uniform(0.3, 0.9, 2) * (random.random(2) < 0.3)
        scanned = [_scan(random, each[..., channel], blur) for each, blur in zip((own, other), blurs, strict=True)]
        known = excess + (blurs[1] ** 2 - blurs[0] ** 2) * np.array([0, 1, 1])
        measured = known * random.uniform(0.4, 1.3, 3) + random.normal(0, 0.08, 3)
        own[..., channel], other[..., channel] = equally_sharp(scanned[0], scanned[1], measured)
    return own, other


def _resample_one(
    random: np.random.Generator, own: Images, other: Images, gained: Truth
) -> tuple[Images, Images, Truth, Float[np.ndarray, "3"]]:
    """One session was scanned in thick slices, and interpolated to thin ones. Returns the other's extra blur too."""
    axis, width = int(random.choice([0, 0, 1, 2])), int(random.integers(2, 6))
    matrix, blur = _slicing(random, PATCH[axis], 1, width), np.eye(3)[axis] * width**2 / 4

    def resampled(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)

    if random.random() < 0.3:
        return resampled(own) * (own > 0), other, resampled(gained), -blur
    return own, resampled(other) * (other > 0), gained, blur


def _scale_gray_matter(random: np.random.Generator, images: Images, kinds: np.ndarray, levels: Levels) -> Images:
    """No curve undoes a change in the contrast of gray matter alone."""
    gray = soften(np.isin(kinds, (Kind.CORTEX, Kind.NUCLEUS)), 0.8)
    return images * np.exp(gray[..., None] * (levels.gray * random.normal(0, 0.25, 3)).astype(np.float32))


def _some_contrasts(random: np.random.Generator, images: Images) -> Images:
    choices = np.array(list(CONTRAST_CHANCES)) * images.any(axis=(0, 1, 2))
    chances = np.array(list(CONTRAST_CHANCES.values())) * (choices.any(axis=1) + 1e-9)
    return images * random.choice(choices, p=chances / chances.sum()).astype(np.float32)


def _change_lesions(
    random: np.random.Generator,
    network_input: NetworkInput,
    truth: Truth,
    kinds: np.ndarray,
    shapes: Sequence[LesionShape],
) -> tuple[Images, Images, Truth]:
    own, other, gained = network_input.images.copy(), network_input.images.copy(), np.zeros_like(truth)
    deciding = (np.arange(len(INPUT_CONTRASTS)) == FLAIR) | (not own[..., FLAIR].any())
    if truth.any():
        halo = np.clip(3 * soften(truth, (0.8 / network_input.thickness_mm, 0.8, 0.8)), 0, 1)
        excess = (halo * (kinds == Kind.WHITE))[..., None] * (network_input.images - 1) * (network_input.images > 0)
        # A lesion that stays is seldom equally bright twice.
        other += excess * random.normal(0, 0.13, 3).astype(np.float32)
        if random.random() < 0.35:
            erased = _part_of(random, truth, network_input.thickness_mm)
            (other if (here := random.random() < 0.8) else own)[...] -= excess * erased[..., None]
            gained = truth * erased * here
    parts, prior = max(round(network_input.thickness_mm), 1), network_input.anatomy[..., ANATOMY.index("lesion")]
    for chance in (each for each in (STABLE, GAINED, LOST) if random.random() < each):
        drawn = draw_lesions(random, shapes, kinds.repeat(parts, 0), prior.repeat(parts, 0))
        share, severity = (merge(each, parts) * (1 - truth) for each in drawn)
        added = severity[..., None] * lesion_offsets(random, network_input.csf)
        # Many lesions that a FLAIR shows cannot be seen in the other contrasts.
        added *= np.where(deciding, 1, min(random.uniform(0, 1.5), 1)).astype(np.float32)
        # A lesion that grows or shrinks keeps its core.
        core = np.clip(4 * soften(share, 1.5) - 1.2, 0, 1) * (random.random() < 0.3)
        own += added * (core[..., None] if chance == LOST else 1)
        other += added * (core[..., None] if chance == GAINED else 1)
        gained = np.maximum(gained, share * (1 - core) * (chance == GAINED))
    change = (np.abs(own - other) * (network_input.images > 0))[..., deciding].max(axis=-1)
    return own, other, gained * np.clip((change - INVISIBLE) / (VISIBLE - INVISIBLE), 0, 1)


def _part_of(random: np.random.Generator, truth: Truth, thickness_mm: float) -> Truth:
    """A soft ball that is centred in a lesion."""
    centre = random.choice(np.argwhere(truth >= truth.max() / 2))
    axes = np.ix_(
        *((np.arange(n) - at) * mm for n, at, mm in zip(truth.shape, centre, (thickness_mm, 1, 1), strict=True))
    )
    return np.clip((random.uniform(3, 9) - np.sqrt(sum(axis**2 for axis in axes))) / 2, 0, 1).astype(np.float32)


def _smooth_field(random: np.random.Generator, shape: tuple[int, ...]) -> Truth:
    """A wave that is some centimetres long."""
    phase = sum(random.normal(0, 0.1) * axis for axis in np.ix_(*(np.arange(n, dtype=np.float32) for n in shape)))
    return np.sin(phase + np.float32(random.uniform(0, 2 * np.pi)))


def _displace(random: np.random.Generator, images: Images, network_input: NetworkInput) -> Images:
    """What the alignment leaves, to first order."""
    millimetres, moved = 0.9 * random.random() ** 1.5, images.copy()
    for axis, spacing in enumerate((network_input.thickness_mm, 1, 1)):
        shift = millimetres / spacing * _smooth_field(random, images.shape[:3])
        moved += np.gradient(images, axis=axis) * shift[..., None].astype(np.float32)
    return moved


def _disturb(random: np.random.Generator, images: Images, network_input: NetworkInput, kinds: np.ndarray) -> Images:
    """With wider CSF spaces, and with what looks otherwise at each visit and is no lesion.

    That is flowing CSF, vessels and the meninges in any contrast, and whatever a FLAIR does not confirm.
    """
    csf = (kinds == Kind.CSF).astype(np.float32)
    if random.random() < 0.2:
        rim = soften(csf, (0.8 / network_input.thickness_mm, 0.8, 0.8)) * random.uniform(0, 1.2)
        images = images + (rim * (1 - csf))[..., None] * (network_input.csf.astype(np.float32) - images)
    scale = np.array([network_input.thickness_mm, 1, 1])
    present = np.flatnonzero(network_input.images.any(axis=(0, 1, 2)))
    for channel in (each for each in present if random.random() < 0.3):
        blobs = texture(random, csf.shape, random.uniform(1, 4, 3) / scale) - random.uniform(0.3, 2)
        beside = soften(np.isin(kinds, (Kind.CSF, Kind.OUTSIDE)), random.uniform(0.3, 1.3) / scale)
        anywhere = channel != FLAIR and FLAIR in present and random.random() < 0.5
        where = (
            1 if anywhere else np.minimum(random.uniform(1, 2.5) * beside, 1) * np.where(kinds == Kind.WHITE, 0.2, 1)
        )
        images[..., channel] += np.clip(blobs, 0, 1) * where * random.choice([-0.5, 1, 1]) * random.uniform(0.2, 1.3)
    return np.maximum(images, 0.02)


def _other_slices(
    random: np.random.Generator, merged: int, fine_mm: float
) -> tuple[Float[np.ndarray, "own fine"], float]:
    """The matrix that scans slices of another place and thickness and interpolates them to ours, and its extra blur."""
    width = merged if random.random() < 0.7 or fine_mm > THIN_MM else int(random.choice(SLICES_MM))
    return _slicing(random, PATCH[0], merged, width), (width / merged) ** 2 / 4 - 1 / 12


def _slicing(random: np.random.Generator, count: int, merged: int, width: int) -> Float[np.ndarray, "own fine"]:
    """From fine slices to some that are `width` of those thick, and on to `count` that are `merged` thick."""
    fine, centres = np.arange(count * merged), (np.arange(count) + 0.5) * merged - 0.5
    theirs = np.arange(-1, len(fine) // width + 3) * width + random.uniform(-0.5, 0.5) * (width if width > 1 else 0.5)
    boxes = np.clip((width + 1) / 2 - np.abs(fine - theirs.clip(0, fine[-1])[:, None]), 0, 1)
    matrix = np.maximum(1 - np.abs(centres[:, None] - theirs) / width, 0) @ (boxes / boxes.sum(axis=1, keepdims=True))
    return matrix.astype(np.float32)


def _scan(random: np.random.Generator, image: Truth, blur: float) -> Truth:
    """With its own sharpness, ghosts, streaks and noise, and the bias and contrast that correction leaves."""
    shown = image > 0
    image = soften(image ** np.float32(np.exp(random.normal(0, 0.05))), (0, blur, blur))
    if random.random() < 0.15:
        image = with_ghosts(image, random, 0.7)
    blotches = texture(random, PATCH, (0.4, 1.2, random.uniform(1.2, 5))) * 0.06 * random.random() ** 2
    blotches *= np.exp(0.6 * _smooth_field(random, PATCH))
    noise = texture(random, PATCH, (0, *[random.uniform(0.2, 0.7)] * 2)) * (0.008 + 0.08 * random.random() ** 2)
    return np.maximum(image * (1 + 0.025 * _smooth_field(random, PATCH)) + blotches + noise, 0.02) * shown
