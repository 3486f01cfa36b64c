"""What a model of the lesion network learns from: its examples, their templates, and how often each is drawn."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.lesions.lesion_input import pattern_strengths, tissue_levels, z_scores
from bids_msseg.lesions.normal_template import Template, Totals, look_up, mean_template, totals_of
from bids_msseg.simulation.implants import Kind
from bids_msseg.training.cutting import THIN_MM
from bids_msseg.training.examples import PLACES, Example
from bids_msseg.training.patches import FLAIR, Case

# The template is of these tissues. The folds of the cortex differ too much between people.
TEMPLATE_KINDS = (Kind.WHITE, Kind.NUCLEUS, Kind.THALAMUS, Kind.PALLIDUM)
# A voxel is healthy and pure if no lesion is within this many mm, and it holds less CSF than this.
HALO_MM, MOST_CSF = 2, 0.1
# The share of the patches that comes from scans with all their contrasts, and from each contrast alone.
CONTRAST_SHARES = {"all": 0.6, "FLAIR": 0.12, "T1w": 0.16, "UNIT1": 0.16, "T2w": 0.12}
# Scans of thin slices get this share, however many thick ones there are.
THIN_SHARE = 0.6
# This share of those is merged into thick slices. Without thick scans, as many more are merged as those would give.
THICKENED = 0.3


class Fitted(NamedTuple):
    """One scan of one person. `examples` has it under "all" with all its contrasts, and under each one's name alone.

    A scan that is not `labelled` serves only for the template.
    """

    site: str
    person: str
    labelled: bool
    examples: dict[str, Example]


def healthy_totals(scans: Sequence[Fitted]) -> dict[str, Totals]:
    """Each person's part of the template: the mean of their visits."""
    visits: dict[str, list[Totals]] = {}
    for scan in scans:
        visits.setdefault(scan.person, []).append(_totals(scan.examples["all"]))
    return {person: Totals._make(np.mean(own, axis=0)) for person, own in visits.items()}


def _totals(example: Example) -> Totals:
    halo = 2 * np.floor(HALO_MM / example.grid.spacing + 0.01).astype(int) + 1
    healthy = np.isin(example.kinds, TEMPLATE_KINDS) & (example.csf_share < MOST_CSF)
    healthy &= ~ndimage.maximum_filter(example.truth > 0.3, halo)
    scores = z_scores(example.network_input.images[healthy].T, tissue_levels(example.network_input))
    return totals_of(np.nan_to_num(scores).clip(-5, 5), ~np.isnan(scores), example.standard[healthy])


def cases_of(scans: Sequence[Fitted], given: Template | None = None) -> tuple[list[Case], Float[np.ndarray, " case"]]:
    """The labelled examples, and the chance of drawing from each.

    Unless a template is `given`, each person gets one of the other people, as a new scan will.
    """
    totals = healthy_totals(scans) if given is None else {}
    has_thick = any(scan.labelled and scan.examples["all"].network_input.thickness_mm >= THIN_MM for scan in scans)
    thickened = THICKENED if has_thick else 1 - THIN_SHARE * (1 - THICKENED)
    cases, people, groups, templates = [], [], [], {}
    for scan in (scan for scan in scans if scan.labelled):
        if scan.person not in templates:
            others = [each for person, each in totals.items() if person != scan.person]
            templates[scan.person] = mean_template(others or totals.values()) if given is None else given
        for name, example in scan.examples.items():
            levels, template = tissue_levels(example.network_input), templates[scan.person]
            strengths = pattern_strengths(example.network_input, levels, example.standard, template)
            cases.append(Case(_with_bright_places(example, template), levels, template, strengths, thickened))
            people.append(scan.person)
            groups.append(name)
    weights = np.zeros(len(cases))
    for name in set(groups):
        own = np.flatnonzero(np.array(groups) == name)
        weights[own] = CONTRAST_SHARES[name] * chances([cases[i].example for i in own], [people[i] for i in own])
    return cases, weights / weights.sum()


def _with_bright_places(example: Example, template: Template) -> Example:
    """Adds the places where healthy tissue is brightest. They are small, so other patches seldom show them."""
    voxels = np.concatenate([own for name, own in example.places.items() if name != "lesion"])
    brightness = look_up(template, example.standard[*voxels.T])[FLAIR]
    if brightness.max() <= 0:
        return example
    weights = np.maximum(brightness, 0, dtype=float) ** 3
    bright = np.random.default_rng(0).choice(voxels, PLACES, p=weights / weights.sum())
    return example._replace(places=example.places | {"bright": bright})


def chances(
    examples: Sequence[Example], people: Sequence[str], thin_share: float = THIN_SHARE
) -> Float[np.ndarray, " example"]:
    """Among thin scans and among thick ones, each person counts alike."""
    visits, thin = Counter(people), np.array([each.network_input.thickness_mm < THIN_MM for each in examples])
    weights = np.array([1 / visits[person] for person in people])
    for group, share in ((thin, thin_share), (~thin, 1 - thin_share)):
        weights[group] *= share / max(weights[group].sum(), 1)
    return weights / weights.sum()
