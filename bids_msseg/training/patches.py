"""Patches to train the lesion network on: real or drawn, with more lesions implanted, under a random protocol."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput, channels
from bids_msseg.simulation.artefacts import with_ghosts
from bids_msseg.simulation.implants import Kind, LesionShape, draw_healthy, draw_lesions, draw_lining, lesion_offsets
from bids_msseg.training.examples import Example

PATCH = (10, 32, 32)
THIN_MM = 2.0
PLACE_CHANCES = {"lesion": 0.35, "mimic": 0.25, "deep": 0.15, "brain": 0.25}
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
THICKENED, DRAWN, FADED, LINED, IMPLANTED, PULLED, WITHOUT_SAMPLER = 0.35, 0.15, 0.6, 0.5, 0.5, 0.6, 0.4

Truth = Float[np.ndarray, "slice x y"]


def draw_patch(
    random: np.random.Generator, example: Example, shapes: Sequence[LesionShape], pulling: bool = False
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    """With `pulling`, most implants mislead the mesh."""
    thin = example.network_input.thickness_mm < THIN_MM
    merged = int(random.integers(2, 7)) if thin and random.random() < THICKENED else 1
    place = draw_place(random, example)
    network_input, truth, kinds = cut_out(random, example, random.choice(example.places[place]), merged)
    if thin and place != "lesion" and random.random() < DRAWN / (1 - PLACE_CHANCES["lesion"]):
        images, gray, csf = draw_healthy(random, kinds)
        network_input, truth = network_input._replace(images=images, sampled=0 * truth, gray=gray, csf=csf), 0 * truth
    if truth.any() and random.random() < FADED:
        faded = network_input.images - random.uniform(-0.1, 0.6) * lesion_excess(network_input, truth, kinds)
        network_input = network_input._replace(images=np.maximum(faded, 0))
    if random.random() < LINED:
        network_input = _line_ventricles(random, network_input, truth, kinds)
    if place != "lesion" and random.random() < IMPLANTED:
        network_input, truth = _implant(random, network_input, truth, kinds, shapes, pulling)
    network_input, truth = _rescan(random, thicken(network_input, merged)), merge(truth, merged)
    return turned(random, channels(drop_contrasts(random, network_input)), as_marked(truth))


def turned(
    random: np.random.Generator, inputs: Float[np.ndarray, "slice x y channel"], truth: Truth
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    flips, order = tuple(np.flatnonzero(random.random(3) < 0.5).tolist()), (0, *(1 + random.permutation(2)))
    return np.flip(inputs, flips).transpose(*order, 3), np.flip(truth, flips).transpose(order)


def as_marked(share: Truth) -> Truth:
    """A rater outlines a lesion at half its peak, also where it is too small to fill a thick slice."""
    peak = np.maximum(ndimage.maximum_filter(share, (3, 5, 5)), 0.5)
    return np.clip((share / peak - 0.35) / 0.4, 0, 1)


def draw_place(random: np.random.Generator, example: Example) -> str:
    names = [name for name in PLACE_CHANCES if name in example.places]
    weights = np.array([PLACE_CHANCES[name] for name in names])
    return random.choice(names, p=weights / weights.sum())


def cut_out(
    random: np.random.Generator, example: Example, centre: np.ndarray, merged: int
) -> tuple[NetworkInput, Truth, np.ndarray]:
    size = np.array(PATCH) * [merged, 1, 1]
    first = np.maximum(np.minimum(centre - random.integers(size // 4, size - size // 4), example.truth.shape - size), 0)

    def cut(array: np.ndarray) -> np.ndarray:
        part = array[tuple(map(slice, first, first + size))].astype(np.float32)
        return np.pad(part, [*((0, more) for more in size - part.shape[:3]), *[(0, 0)] * (part.ndim - 3)])

    network_input = example.network_input
    network_input = network_input._replace(
        images=cut(network_input.images), anatomy=cut(network_input.anatomy), sampled=cut(network_input.sampled)
    )
    return network_input, cut(example.truth), cut(example.kinds).astype(np.uint8)


def merge(array: np.ndarray, slices: int) -> np.ndarray:
    return array.reshape(-1, slices, *array.shape[1:]).mean(axis=1)


def thicken(network_input: NetworkInput, slices: int) -> NetworkInput:
    images, anatomy, sampled = (merge(each, slices) for each in network_input[:3])
    return NetworkInput(
        images, anatomy, sampled, network_input.gray, network_input.csf, network_input.thickness_mm * slices
    )


def lesion_excess(network_input: NetworkInput, truth: Truth, kinds: np.ndarray) -> Float[np.ndarray, "slice x y 3"]:
    """What the real lesions, with the halo that raters leave out, add to white matter."""
    halo = np.clip(4 * ndimage.gaussian_filter(truth, (1.2 / network_input.thickness_mm, 1.2, 1.2)), 0, 1)
    return (halo * (kinds == Kind.WHITE))[..., None] * (network_input.images - 1) * (network_input.images > 0)


def _line_ventricles(
    random: np.random.Generator, network_input: NetworkInput, truth: Truth, kinds: np.ndarray
) -> NetworkInput:
    """The sampler takes a bright lining for lesion."""
    parts = max(round(network_input.thickness_mm), 1)
    ventricle = network_input.anatomy[..., ANATOMY.index("ventricle")]
    lining = merge(draw_lining(random, kinds.repeat(parts, 0), ventricle.repeat(parts, 0)), parts)
    severity = ndimage.gaussian_filter(lining, 0.6, axes=(1, 2)) * (1 - truth) * random.uniform(0.15, 0.7)
    images = np.maximum(network_input.images + severity[..., None] * lesion_offsets(random, network_input.csf), 0.02)
    mistaken = np.clip((severity - 0.15) / 0.1, 0, 1)
    return network_input._replace(
        images=images * (network_input.images > 0), sampled=np.maximum(network_input.sampled, mistaken)
    )


def _implant(
    random: np.random.Generator,
    network_input: NetworkInput,
    truth: Truth,
    kinds: np.ndarray,
    shapes: Sequence[LesionShape],
    pulling: bool,
) -> tuple[NetworkInput, Truth]:
    """The sampler's answer stays as it was, which teaches the network to find what the sampler did not."""
    parts = max(round(network_input.thickness_mm), 1)
    prior = network_input.anatomy[..., ANATOMY.index("lesion")]
    share, severity = (
        merge(each, parts) for each in draw_lesions(random, shapes, kinds.repeat(parts, 0), prior.repeat(parts, 0))
    )
    added = (severity * (1 - truth))[..., None] * lesion_offsets(random, network_input.csf)
    if pulling and random.random() < PULLED:
        network_input = pull_gray_over(random, network_input, share)
    return network_input._replace(
        images=np.maximum(network_input.images + added, 0.02) * (network_input.images > 0)
    ), np.maximum(truth, share)


def pull_gray_over(random: np.random.Generator, network_input: NetworkInput, lesion: Truth) -> NetworkInput:
    """A mesh that is fitted to a lesion stretches the gray matter nearby over it."""
    per_mm, reach = 1 / np.array([network_input.thickness_mm, 1, 1]), random.uniform(1, 4.5)
    near = np.minimum(2.5 * ndimage.gaussian_filter(lesion, 1.5 * per_mm, truncate=2), 1) * random.uniform(0.5, 1)
    white, gray = network_input.anatomy[..., 0], network_input.anatomy[..., 1:3]
    spread = ndimage.maximum_filter(gray, 2 * np.rint(reach * per_mm).astype(int) + 1, axes=(0, 1, 2))
    gained = near[..., None] * (spread - gray)
    gained *= np.minimum(white / np.maximum(gained.sum(axis=-1), 1e-3), 1)[..., None]
    anatomy, left = network_input.anatomy.copy(), np.maximum(white - gained.sum(axis=-1), 0)
    anatomy[..., 0], anatomy[..., 1:3] = left, gray + gained
    anatomy[..., ANATOMY.index("lesion")] *= np.sqrt((left + 0.01) / (white + 0.01))
    return network_input._replace(anatomy=anatomy)


def _rescan(random: np.random.Generator, network_input: NetworkInput) -> NetworkInput:
    """With other contrast, sharpness, bias field, ghosts and noise."""
    images, gray, csf = network_input.images.copy(), network_input.gray.copy(), network_input.csf.copy()
    for channel in np.flatnonzero(images.any(axis=(0, 1, 2))):
        image, power = images[..., channel], np.exp(random.uniform(-0.3, 0.3))
        shown, gray[channel], csf[channel] = image > 0, gray[channel] ** power, csf[channel] ** power
        image = image ** np.float32(power)
        if random.random() < 0.25:
            image = ndimage.gaussian_filter(image, random.uniform(0.3, 0.9), axes=(1, 2))
        if random.random() < 0.1:
            image = with_ghosts(image, random, 0.5)
        ramps = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in PATCH))
        image = image * np.exp(random.normal(0, 0.025) + sum(random.normal(0, 0.015) * ramp for ramp in ramps))
        noise = random.standard_normal(PATCH, np.float32) * 0.08 * random.random() ** 3
        images[..., channel] = np.abs(image + noise) * shown
    return network_input._replace(images=images, gray=gray, csf=csf)


def drop_contrasts(random: np.random.Generator, network_input: NetworkInput) -> NetworkInput:
    choices = np.array(list(CONTRAST_CHANCES)) * network_input.images.any(axis=(0, 1, 2))
    chances = np.array(list(CONTRAST_CHANCES.values())) * (choices.any(axis=1) + 1e-9)
    kept = random.choice(choices, p=chances / chances.sum()).astype(np.float32)
    hinted = kept[INPUT_CONTRASTS.index("FLAIR")] * (random.random() > WITHOUT_SAMPLER)
    return network_input._replace(images=network_input.images * kept, sampled=network_input.sampled * hinted)
