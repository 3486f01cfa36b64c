"""Patches to train the lesion network on.

A dozen patients show few lesions, few protocols and no healthy brain. So a patch of a real scan is changed at random:
its normal anatomy is made to stand out more or less, lesions are faded and implanted, and it is scanned again under
another protocol. Each step changes the `Patch` in place.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.special import expit

from bids_msseg.lesions.lesion_input import LesionInput, Levels, lesion_channels, z_scores
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS
from bids_msseg.lesions.normal_template import Template, look_up
from bids_msseg.lesions.planes import PLANES, is_isotropic
from bids_msseg.simulation.artefacts import with_ghosts
from bids_msseg.simulation.healthy import healthy_images
from bids_msseg.simulation.implants import Kind, LesionShape, draw_lesions, draw_lining, lesion_offsets, soften, texture
from bids_msseg.training.cutting import THIN_MM, Truth, as_marked, cutter, draw_place, merge, turned
from bids_msseg.training.examples import Example

FLAIR = INPUT_CONTRASTS.index("FLAIR")
# The chance of each step.
CHANCES = {
    "drop a contrast": 0.25,
    "smooth tissue": 0.2,
    "scale the pattern": 0.5,
    "scale gray matter": 0.4,
    "fade": 0.5,
    "pair the real lesions": 0.25,
    "line": 0.6,
    "implant": 0.5,
    "implant confluent lesions": 0.15,
    "implant on both sides": 0.4,
    "implant opposite": 0.1,
    "pull": 0.4,
    "mislead the sampler": 0.55,
    "drop the sampler": 0.3,
    "drop the mirror": 0.05,
}
# Confluent lesions have the shapes of the largest one in so many.
CONFLUENT_ONE_IN = 25


class Case(NamedTuple):
    """An example, with a template that was made without its person, and how strongly it shows that template.

    `thickened` is the chance that thin slices are merged into thick ones.
    """

    example: Example
    levels: Levels
    template: Template
    strengths: Float[np.ndarray, "3"]
    thickened: float


@dataclass
class Patch:
    """`images` are those of this side and of the other hemisphere, as multiples of white matter's intensity.

    `normal` is the template's pattern in logs. `contrasts` are the indices of those that the patch has.
    """

    contrasts: Int[np.ndarray, " contrast"]
    images: Float[np.ndarray, "contrast 2 slice x y"]
    normal: Float[np.ndarray, "contrast slice x y"]
    anatomy: Float[np.ndarray, "8 slice x y"]
    sampled: Truth
    truth: Truth
    kinds: Int[np.ndarray, "slice x y"]
    levels: Levels
    csf: Float[np.ndarray, "3"]
    thickness_mm: float

    def blurred(self, image: np.ndarray, mm: float) -> np.ndarray:
        return soften(image, (mm / self.thickness_mm, mm, mm))

    def add(self, change: np.ndarray) -> None:
        """Missing voxels stay missing, and no other becomes so."""
        self.images = np.maximum(self.images + change, np.minimum(self.images, np.float32(0.02))) * (self.images > 0)


def draw_patch(
    random: np.random.Generator, case: Case, shapes: Sequence[LesionShape]
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    """The network's channels, and the lesions that it should mark."""
    happens = {step: random.random() < chance for step, chance in CHANCES.items()}
    thin = case.example.network_input.thickness_mm < THIN_MM
    merged = int(random.integers(2, 8)) if thin and random.random() < case.thickened else 1
    place = draw_place(random, case.example)
    patch = _cut(random, case, place, merged, happens["drop a contrast"])
    if happens["smooth tissue"] and thin and place != "lesion":
        _smooth_tissue(random, patch)
    _thicken(patch, merged)
    if happens["scale the pattern"]:
        _scale_pattern(random, patch)
    if happens["scale gray matter"]:
        _scale_gray_matter(random, patch)
    if happens["fade"] and patch.truth.any():
        _fade_lesions(random, patch)
    if happens["pair the real lesions"] and patch.truth.any():
        _pair_lesions(random, patch)
    if happens["line"]:
        _line_ventricles(random, patch)
    if happens["implant"] and place != "lesion":
        confluent = happens["implant confluent lesions"]
        drawn_from = shapes[-len(shapes) // CONFLUENT_ONE_IN :] if confluent else shapes
        share = _implant(random, patch, drawn_from, own=True, other=confluent or happens["implant on both sides"])
        patch.truth = np.maximum(patch.truth, share)
        if happens["pull"]:
            patch.anatomy = pull_gray_over(random, patch, share)
    if happens["implant opposite"]:
        _implant(random, patch, shapes, own=False, other=True)
    _rescan(random, patch)
    patch.images[:, 1] *= not happens["drop the mirror"]
    lesion_input = _as_input(random, patch)
    if happens["mislead the sampler"] and FLAIR in patch.contrasts:
        lesion_input = _mislead_sampler(random, lesion_input)
    if happens["drop the sampler"] and FLAIR in patch.contrasts:
        lesion_input = lesion_input._replace(sampled=0 * patch.sampled)
    return turned(random, lesion_channels(lesion_input), as_marked(patch.truth))


def _cut(random: np.random.Generator, case: Case, place: str, merged: int, dropping: bool) -> Patch:
    example, levels, scan = case.example, case.levels, case.example.network_input
    axes = PLANES[random.integers(len(PLANES)) * is_isotropic(scan.thickness_mm)]
    box = cutter(random, example, place, merged, axes)
    contrasts = np.flatnonzero(levels.white_sd)
    if dropping and len(contrasts) > 1:
        # Examples of single contrasts have their own fits, so the last one but a FLAIR's companions is never dropped.
        contrasts = np.setdiff1d(contrasts, random.choice([c for c in contrasts if c != FLAIR or len(contrasts) > 2]))

    def cut(array: np.ndarray, channels: Iterable[int] = contrasts) -> np.ndarray:
        return np.array([box(array[..., channel]) for channel in channels])

    images = np.stack([cut(scan.images), cut(example.mirrored)], axis=1) / _each(np.exp(levels.white[contrasts]))
    normal = (
        look_up(case.template, np.moveaxis(cut(example.standard, range(3)), 0, -1))
        * (case.strengths * levels.spread)[:, None, None, None]
    )
    return Patch(
        contrasts,
        images,
        normal[contrasts],
        cut(scan.anatomy, range(len(ANATOMY))),
        box(scan.sampled),
        box(example.truth),
        box(example.kinds).astype(np.uint8),
        Levels(0 * levels.white, levels.gray.copy(), levels.white_sd.copy()),
        scan.csf.astype(np.float32),
        scan.thickness_mm,
    )


def _each(values: np.ndarray) -> Float[np.ndarray, "contrast 1 1 1 1"]:
    return np.asarray(values, np.float32).reshape(-1, 1, 1, 1, 1)


def _smooth_tissue(random: np.random.Generator, patch: Patch) -> None:
    """A healthy brain under a clean protocol: each tissue is even but for the template's pattern, with some noise."""
    gray, blur = np.exp(patch.levels.gray), random.uniform(0.4, 0.9) / np.array([patch.thickness_mm, 1, 1])
    images = healthy_images(patch.kinds, patch.normal, gray[patch.contrasts], patch.csf[patch.contrasts], blur)[:, None]
    noise = patch.levels.white_sd[patch.contrasts] * random.uniform(0.2, 0.9, len(patch.contrasts))
    patch.add(images - patch.images + _each(noise) * random.standard_normal(patch.images.shape, np.float32))
    patch.truth, patch.sampled = 0 * patch.truth, 0 * patch.sampled


def _displaced(random: np.random.Generator, patch: Patch, images: np.ndarray) -> np.ndarray:
    """Moved by a millimetre or so along each of the last three axes."""
    shift = np.rint(random.normal(0, 1, 3) / [patch.thickness_mm, 1, 1]).astype(int)
    moved = (np.clip(np.arange(size) + by, 0, size - 1) for size, by in zip(patch.truth.shape, shift, strict=True))
    return images[..., *np.ix_(*moved)]


def _twin(random: np.random.Generator, patch: Patch, change: np.ndarray) -> np.ndarray:
    """A change as the other hemisphere shows it.

    Normal anatomy and lesions must differ from their twins alike. Otherwise the network tells them apart by how well
    the hemispheres match, and takes symmetric lesions for normal.
    """
    return _displaced(random, patch, change) * np.float32(random.uniform(0.7, 1.2))


def _scale_pattern(random: np.random.Generator, patch: Patch) -> None:
    """Tracts from half to three times as bright.

    A person's lie a little off the template's, and are brighter in some places and fainter in others. Most of that
    difference is the same in both hemispheres.
    """
    gain = random.uniform(-0.5, 2.0)
    white = patch.blurred((patch.kinds == Kind.WHITE) * (1 - patch.truth), 0.7)
    personal = 0.35 * texture(random, white.shape, (5 / patch.thickness_mm, 5, 5)).clip(-2, 2)
    for side in range(2):
        uneven = np.exp(personal + 0.15 * texture(random, white.shape, (3 / patch.thickness_mm, 3, 3)))
        patch.images[:, side] *= np.exp(np.float32(gain) * white * uneven * _displaced(random, patch, patch.normal))
    patch.normal *= 1 + gain * random.uniform(0.5, 1.1)


def _scale_gray_matter(random: np.random.Generator, patch: Patch) -> None:
    """Protocols differ in the contrast of gray to white matter, whatever they make of lesions."""
    more = patch.levels.gray * random.uniform(-0.6, 0.8, 3).astype(np.float32)
    gray = np.select([patch.kinds == Kind.CORTEX, patch.kinds == Kind.NUCLEUS], [1, 0.7]).astype(np.float32)
    patch.images *= np.exp(_each(more[patch.contrasts]) * patch.blurred(gray, 0.8))
    patch.levels.gray[:] += more


def _with_halo(patch: Patch) -> Truth:
    """The lesions, with the halo that raters leave out."""
    return np.clip(4 * patch.blurred(patch.truth, 1.2), 0, 1) * (patch.kinds == Kind.WHITE)


def _fade_lesions(random: np.random.Generator, patch: Patch) -> None:
    """Fainter or brighter."""
    fading = random.uniform(-0.7, 0.45) + random.normal(0, 0.1, len(patch.contrasts))
    patch.add(_each(fading) * _with_halo(patch) * (1 - patch.images))


def _pair_lesions(random: np.random.Generator, patch: Patch) -> None:
    """The other hemisphere gets the same lesions. Few of the patients have the symmetric ones of advanced disease."""
    lacking = _with_halo(patch) * (patch.images[:, 0] - patch.images[:, 1]) * (patch.images > 0).all(axis=1)
    patch.add(np.stack([0 * lacking, _twin(random, patch, lacking)], axis=1))


def _offsets(random: np.random.Generator, patch: Patch) -> Float[np.ndarray, "contrast 1 1 1 1"]:
    """What the most severe lesion adds. Many that a FLAIR shows cannot be seen in the other contrasts."""
    seen = np.where((patch.contrasts == FLAIR) | (FLAIR not in patch.contrasts), 1, min(random.uniform(0, 1.5), 1))
    return _each(lesion_offsets(random, patch.csf)[patch.contrasts] * seen)


def _line_ventricles(random: np.random.Generator, patch: Patch) -> None:
    lining = draw_lining(random, patch.kinds, patch.anatomy[ANATOMY.index("ventricle")], patch.thickness_mm)
    lining = soften(lining, (0, 0.6, 0.6))
    severity = lining * (1 - patch.truth) * random.uniform(0.15, 0.7 if patch.thickness_mm < THIN_MM else 1.1)
    patch.add(_offsets(random, patch) * np.array([severity, _twin(random, patch, severity)]))


def _implant(
    random: np.random.Generator, patch: Patch, shapes: Sequence[LesionShape], *, own: bool, other: bool
) -> Truth:
    """Lesions of real shapes, in this hemisphere or the other or both. Returns their share of each voxel."""
    prior = patch.anatomy[ANATOMY.index("lesion")]
    share, severity = draw_lesions(random, shapes, patch.kinds, prior, patch.thickness_mm)
    severity *= 1 - patch.truth
    patch.add(_offsets(random, patch) * np.array([severity * own, _twin(random, patch, severity) * other]))
    return share


def pull_gray_over(random: np.random.Generator, patch: Patch, lesion: Truth) -> Float[np.ndarray, "8 slice x y"]:
    """The anatomy of a mesh that was fitted to a lesion, and has stretched the gray matter nearby over it."""
    reach = np.rint(random.uniform(1, 4.5) / np.array([patch.thickness_mm, 1, 1])).astype(int)
    near = np.minimum(2.5 * patch.blurred(lesion, 1.5), 1) * random.uniform(0.5, 1)
    anatomy = patch.anatomy.copy()
    white, gray = patch.anatomy[0], patch.anatomy[1:3]
    gained = near * (ndimage.maximum_filter(gray, 2 * reach + 1, axes=(1, 2, 3)) - gray)
    gained *= np.minimum(white / np.maximum(gained.sum(axis=0), 1e-3), 1)
    anatomy[0], anatomy[1:3] = np.maximum(white - gained.sum(axis=0), 0), gray + gained
    anatomy[ANATOMY.index("lesion")] *= np.sqrt((anatomy[0] + 0.01) / (white + 0.01))
    return anatomy


def _thicken(patch: Patch, slices: int) -> None:
    if slices > 1:
        arrays = patch.images, patch.normal, patch.anatomy, patch.sampled, patch.truth
        patch.images, patch.normal, patch.anatomy, patch.sampled, patch.truth = (merge(a, slices, -3) for a in arrays)
        patch.kinds, patch.thickness_mm = patch.kinds[slices // 2 :: slices], patch.thickness_mm * slices
        patch.kinds[patch.truth > 0.15] = Kind.WHITE
        # About half of white matter's variance is noise, which the thicker slices average away.
        patch.levels.white_sd[:] *= np.sqrt((1 + 1 / slices) / 2)


def _rescan(random: np.random.Generator, patch: Patch) -> None:
    """With other sharpness, ghosts, bias field and noise."""
    ramps = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in patch.truth.shape))
    for images, contrast in zip(patch.images, patch.contrasts, strict=True):
        changed, spread = images, patch.levels.spread[contrast]
        if random.random() < 0.4:
            softened = soften(changed, (0, *[random.uniform(0.3, 0.9)] * 2))
            changed = changed + random.choice([-1, 1]).astype(np.float32) * (softened - changed)
        if random.random() < 0.1:
            changed = np.array([with_ghosts(side, random, 0.5) for side in changed])
        bias = [random.normal(0, 0.15) + sum(random.normal(0, 0.1) * ramp for ramp in ramps) for _ in images]
        noise_sd, grain = spread * random.random() ** 2, random.uniform(0.3, 0.9)
        noise = noise_sd * texture(random, images.shape, (grain / patch.thickness_mm, grain, grain))
        images[:] = np.abs(changed * np.exp(spread * np.array(bias, np.float32)) + noise) * (images > 0)
        patch.levels.white_sd[contrast] = np.hypot(patch.levels.white_sd[contrast], noise_sd)


def _as_input(random: np.random.Generator, patch: Patch) -> LesionInput:
    """The spread is a little off, as it is where the atlas fits badly or the lesions are many."""
    error = np.exp(random.normal(0, 0.1, 3)).astype(np.float32)
    levels = Levels(patch.levels.white, patch.levels.gray * error, patch.levels.white_sd * error)
    own = Levels._make(each[patch.contrasts] for each in levels)
    scores, mirrored, normal = np.full((3, len(INPUT_CONTRASTS), *patch.truth.shape), np.nan, np.float32)
    scores[patch.contrasts], mirrored[patch.contrasts] = z_scores(patch.images, own).swapaxes(0, 1)
    normal[patch.contrasts] = patch.normal / own.spread[:, None, None, None]
    gray = patch.levels.gray / levels.spread
    return LesionInput(scores, mirrored, normal, patch.anatomy, patch.sampled, gray, patch.thickness_mm)


def _mislead_sampler(random: np.random.Generator, lesion_input: LesionInput) -> LesionInput:
    """The sampler never saw the changes. It would have marked whatever is bright enough, lesion or not."""
    scores = soften(np.nan_to_num(lesion_input.scores[FLAIR]), (0, 0.6, 0.6))
    likely = lesion_input.anatomy[ANATOMY.index("lesion")] > random.uniform(0.05, 0.3)
    marked = expit(5 * (scores - random.uniform(1.5, 3.5))) * likely
    return lesion_input._replace(sampled=np.maximum(lesion_input.sampled, marked))
