"""Patches to train the change network on: one scan twice, with lesions that come and go, and all else that differs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.lesions.change_input import Images, equally_sharp, noise_of, pair_channels
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.simulation.artefacts import with_ghosts
from bids_msseg.simulation.implants import Kind, LesionShape, draw_lesions, lesion_offsets, texture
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
# The chances of lesions that both sessions get, that only this one gets, and that only the other gets.
STABLE, GAINED, LOST = 0.3, 0.65, 0.2
# As a share of white matter. A fainter change cannot be seen, and would only teach the network to guess.
FAINTEST = 0.15


def draw_pair(
    random: np.random.Generator, example: Example, shapes: Sequence[LesionShape]
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    """The channels, and where this session has lesion that the other lacks."""
    merged = int(random.choice(SLICES_MM)) if example.network_input.thickness_mm < THIN_MM else 1
    cut, whole = cutter(random, example, draw_place(random, example), merged), example.network_input
    truth, kinds = cut(example.truth), cut(example.kinds).astype(np.uint8)
    network_input = whole._replace(images=_some_contrasts(random, cut(whole.images)), anatomy=cut(whole.anatomy))
    shown, power = network_input.images > 0, np.exp(random.uniform(-0.25, 0.25, 3)).astype(np.float32)
    network_input = network_input._replace(
        images=network_input.images**power, gray=network_input.gray**power, csf=network_input.csf**power
    )
    own, other, gained = _change_lesions(random, network_input, truth, kinds, shapes)
    own, other = (
        _disturb(random, each, network_input, kinds) * shown for each in (own, _displace(random, other, network_input))
    )
    to_own, variance = _other_slices(random, merged, network_input.thickness_mm)
    own, other = _scan(random, merge(own, merged)), _scan(random, np.tensordot(to_own, other, 1))
    # The sharpness of real scans is known only roughly.
    excess = np.array([variance, 1 / 6, 1 / 6]) * random.uniform(0, 1.3, 3)
    difference = np.zeros_like(own)
    for channel in np.flatnonzero(own.any(axis=(0, 1, 2))):
        difference[..., channel] = np.subtract(*equally_sharp(own[..., channel], other[..., channel], excess))
    anatomy, thickness_mm = merge(network_input.anatomy, merged), network_input.thickness_mm * merged
    thick = network_input._replace(images=own, anatomy=anatomy, sampled=0 * own[..., 0], thickness_mm=thickness_mm)
    return turned(random, pair_channels(thick, difference, noise_of(difference)), as_marked(merge(gained, merged)))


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
    if truth.any():
        halo = np.clip(3 * ndimage.gaussian_filter(truth, (0.8 / network_input.thickness_mm, 0.8, 0.8)), 0, 1)
        excess = (halo * (kinds == Kind.WHITE))[..., None] * (network_input.images - 1) * (network_input.images > 0)
        # A lesion that stays is seldom equally bright twice.
        other += excess * random.normal(0, 0.1, 3).astype(np.float32)
        if random.random() < 0.35:
            erased = _part_of(random, truth, network_input.thickness_mm)
            (other if (here := random.random() < 0.8) else own)[...] -= excess * erased[..., None]
            gained = truth * erased * here
    parts, prior = max(round(network_input.thickness_mm), 1), network_input.anatomy[..., ANATOMY.index("lesion")]
    for chance in (each for each in (STABLE, GAINED, LOST) if random.random() < each):
        drawn = draw_lesions(random, shapes, kinds.repeat(parts, 0), prior.repeat(parts, 0))
        share, severity = (merge(each, parts) * (1 - truth) for each in drawn)
        added = severity[..., None] * lesion_offsets(random, network_input.csf)
        # A lesion that grows or shrinks keeps its core.
        core = np.clip(4 * ndimage.gaussian_filter(share, 1.5) - 1.2, 0, 1) * (random.random() < 0.3)
        own += added * (core[..., None] if chance == LOST else 1)
        other += added * (core[..., None] if chance == GAINED else 1)
        gained = np.maximum(gained, share * (1 - core) * (chance == GAINED))
    return (
        own,
        other,
        gained * np.clip((np.abs(own - other) * (network_input.images > 0)).max(axis=-1) / FAINTEST, 0, 1),
    )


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
    """With wider CSF spaces, and with flowing CSF that the FLAIR failed to suppress."""
    csf = (kinds == Kind.CSF).astype(np.float32)
    if random.random() < 0.2:
        rim = ndimage.gaussian_filter(csf, (0.8 / network_input.thickness_mm, 0.8, 0.8)) * random.uniform(0, 1.2)
        images = images + (rim * (1 - csf))[..., None] * (network_input.csf.astype(np.float32) - images)
    if random.random() < 0.2:
        flow = csf * np.maximum(texture(random, csf.shape, 2.5) - 0.5, 0) * random.uniform(0.2, 1)
        images[..., INPUT_CONTRASTS.index("FLAIR")] += np.minimum(flow, 1.3)
    return np.maximum(images, 0.02)


def _other_slices(
    random: np.random.Generator, merged: int, fine_mm: float
) -> tuple[Float[np.ndarray, "own fine"], float]:
    """The matrix that scans slices of another place and thickness and interpolates them to ours, and its extra blur."""
    width = merged if random.random() < 0.7 or fine_mm > THIN_MM else int(random.choice(SLICES_MM))
    fine, centres = np.arange(PATCH[0] * merged), (np.arange(PATCH[0]) + 0.5) * merged - 0.5
    theirs = np.arange(-1, len(fine) // width + 2) * width + random.uniform(-0.5, 0.5) * (width if width > 1 else 0.5)
    boxes = np.clip((width + 1) / 2 - np.abs(fine - theirs.clip(0, fine[-1])[:, None]), 0, 1)
    matrix = np.maximum(1 - np.abs(centres[:, None] - theirs) / width, 0) @ (boxes / boxes.sum(axis=1, keepdims=True))
    return matrix.astype(np.float32), (width / merged) ** 2 / 4 - 1 / 12


def _scan(random: np.random.Generator, images: Images) -> Images:
    """With its own sharpness, ghosts, streaks and noise, and the bias and contrast that correction leaves."""
    for channel in np.flatnonzero(images.any(axis=(0, 1, 2))):
        image = images[..., channel] ** np.float32(np.exp(random.normal(0, 0.05)))
        shown = image > 0
        if random.random() < 0.3:
            image = ndimage.gaussian_filter(image, random.uniform(0.3, 0.8), axes=(1, 2))
        if random.random() < 0.15:
            image = with_ghosts(image, random, 0.7)
        blotches = texture(random, PATCH, (0.4, 1.2, random.uniform(1.2, 5))) * 0.04 * random.random() ** 2
        noise = texture(random, PATCH, (0, *[random.uniform(0.2, 0.7)] * 2)) * (0.008 + 0.08 * random.random() ** 2)
        bias = 1 + 0.015 * _smooth_field(random, PATCH)
        images[..., channel] = np.maximum(image * bias + blotches + noise, 0.02) * shown
    return images
