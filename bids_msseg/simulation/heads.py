"""Simulated heads, drawn from the atlas, whose labels are known."""

from collections.abc import Sequence
from typing import NamedTuple

import nibabel as nb
import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, from_matvec

from bids_msseg.atlas.labels import HYPOINTENSITIES, LESION, label_table, labels_of
from bids_msseg.atlas.store import Atlas
from bids_msseg.model.queries import values_at
from bids_msseg.registration.transforms import turn

FIELD_OF_VIEW_MM = np.array([174.0, 210.0, 168.0])
CENTRE_MM = np.array([0.0, -18.0, 16.0])
NOISE = 0.025
# Typical brightness in each contrast, by structure or else by tissue.
CONTRAST_ORDER = ("T1w", "FLAIR", "T2w", "PDw", "UNIT1")
BRIGHTNESS = {
    "white": (1.0, 0.75, 0.4, 0.7, 1.0),
    "gray": (0.66, 0.95, 0.58, 0.9, 0.58),
    "fluid": (0.22, 0.2, 1.3, 1.0, 0.15),
    "lesion": (0.68, 1.45, 0.9, 1.1, 0.55),
    "Thalamus": (0.84, 0.85, 0.48, 0.8, 0.8),
    "Putamen": (0.78, 0.88, 0.5, 0.85, 0.72),
    "Pallidum": (0.96, 0.62, 0.32, 0.66, 0.92),
    "VentralDC": (0.96, 0.76, 0.42, 0.72, 0.95),
    "Unknown": (0.0, 0.0, 0.0, 0.0, 0.0),
    "Skull": (0.1, 0.08, 0.08, 0.1, 0.1),
    "Soft_Nonbrain_Tissue": (0.85, 0.7, 0.6, 0.8, 0.85),
    "Fluid_Inside_Eyes": (0.22, 0.2, 1.3, 1.0, 0.15),
}


class SimulatedScan(NamedTuple):
    images: dict[str, nb.Nifti1Image]
    labels: nb.Nifti1Image


def simulate_scan(
    atlas: Atlas,
    *,
    seed: int,
    voxel_mm: float = 3.0,
    contrasts: Sequence[str] = ("T1w", "FLAIR"),
    lesion_ml: float = 8.0,
    atrophy: float = 0.0,
) -> SimulatedScan:
    """A whole head with its own pose, shape, lesions, bias fields and noise.

    `atrophy` is the share of the brain's volume that is lost inside an unchanged skull. Scans with one seed share
    their head, whatever the other arguments.
    """
    head_random, lesion_random, image_random = np.random.default_rng(seed).spawn(3)
    shape = tuple(int(size) for size in FIELD_OF_VIEW_MM // voxel_mm)
    affine = from_matvec(voxel_mm * np.eye(3), -FIELD_OF_VIEW_MM / 2)
    world = apply_affine(affine, np.indices(shape).reshape(3, -1).T)
    pose = turn(tuple(head_random.uniform(-5, 5, 3)))[:3, :3] * head_random.uniform(1.04, 1.12, 3)
    points = world @ pose.T + 2.0 * _smooth_noise(head_random, world, 3, 70.0)

    fractions, lesion_prior = _anatomy(atlas, points, atrophy)
    lesions = _lesions(lesion_random, world, lesion_prior, lesion_ml * 1000 / voxel_mm**3, voxel_mm)
    lesions *= fractions[:, np.isin(atlas.labels, labels_of("Cerebral-White-Matter"))].sum(axis=1)
    fractions = np.column_stack([fractions * (1 - lesions[:, None]), lesions])
    numbers = np.array([*atlas.labels, LESION], np.int16)

    images = {}
    for name in contrasts:
        signal = fractions @ np.array([_brightness(number, name) for number in numbers], np.float32)
        signal *= np.exp(0.08 * _smooth_noise(image_random, world, 1, 350.0)[:, 0])
        real, imaginary = image_random.normal(0, NOISE, (2, len(signal)))
        images[name] = _image((1000 * np.hypot(signal + real, imaginary)).astype(np.float32).reshape(shape), affine)
    return SimulatedScan(images, _image(numbers[fractions.argmax(axis=1)].reshape(shape), affine))


def _image(data: np.ndarray, affine: Float[np.ndarray, "4 4"]) -> nb.Nifti1Image:
    image = nb.Nifti1Image(data, affine)
    image.set_qform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image


def _brightness(number: int, contrast: str) -> float:
    label = label_table()[number]
    return BRIGHTNESS[label.structure if label.structure in BRIGHTNESS else label.tissue][
        CONTRAST_ORDER.index(contrast)
    ]


def _smooth_noise(
    random: np.random.Generator, points: Float[np.ndarray, "point 3"], channels: int, wavelength_mm: float
) -> Float[np.ndarray, "point channel"]:
    """A sum of random plane waves, with a variance near one."""
    waves = 12
    frequencies = random.normal(0, 2 * np.pi / wavelength_mm / np.sqrt(3), (3, waves))
    phases = (points @ frequencies + random.uniform(0, 2 * np.pi, waves)).astype(np.float32)
    return np.sin(phases) @ random.normal(0, np.sqrt(2 / waves), (waves, channels))


def _anatomy(
    atlas: Atlas, points: Float[np.ndarray, "point 3"], atrophy: float
) -> tuple[Float[np.ndarray, "point label"], Float[np.ndarray, " point"]]:
    """Each label's share of each voxel, and the lesion prior there."""
    mesh = atlas.fine.mesh()
    healthy = atlas.fine.probabilities * ~np.isin(atlas.labels, HYPOINTENSITIES)
    table = np.column_stack([healthy, atlas.fine.lesion_prior])

    def read(scale: float) -> tuple[np.ndarray, np.ndarray]:
        values = values_at(mesh, mesh.nodes, table, (points * scale + CENTRE_MM).T)
        # One head has sharper borders than the average of many.
        sharpened = values[:, :-1] ** 2 + 1e-12
        return sharpened / sharpened.sum(axis=1, keepdims=True), values[:, -1]

    fractions, lesion_prior = read(1.0)
    if atrophy:
        inside = np.array([label_table()[label].intracranial for label in atlas.labels])
        brain, lesion_prior = read((1 - atrophy) ** (-1 / 3))
        brain[:, atlas.labels.index(*labels_of("CSF"))] += brain[:, ~inside].sum(axis=1)
        fractions = np.where(inside, brain * fractions[:, inside].sum(axis=1, keepdims=True), fractions)
    return fractions, lesion_prior


def _lesions(
    random: np.random.Generator, world: Float[np.ndarray, "point 3"], prior: np.ndarray, voxels: float, voxel_mm: float
) -> Float[np.ndarray, " point"]:
    """Ovoids with partial volume at their rims, placed by the lesion prior until they fill about `voxels`."""
    lesions = np.zeros(len(world), np.float32)
    near = np.flatnonzero(prior > 1e-4)
    chances = prior[near].astype(float) / prior[near].sum(dtype=float)
    for _ in range(500):
        if lesions.sum() >= voxels:
            break
        radii = random.uniform(3.5, 7.0) * random.uniform(0.8, 1.25, 3)
        distance = np.linalg.norm((world[near] - world[random.choice(near, p=chances)]) / radii, axis=1)
        lesions[near] = np.maximum(lesions[near], np.clip(0.5 + (1 - distance) * radii.mean() / voxel_mm, 0, 1))
    return lesions
