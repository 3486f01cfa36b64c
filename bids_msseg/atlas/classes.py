"""Which labels are modelled, and which of them share Gaussians."""

import json
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.labels import CSF, HYPOINTENSITIES, label_table, packaged_file
from bids_msseg.atlas.store import Atlas, AtlasLevel
from bids_msseg.model.likelihood import Layout
from bids_msseg.model.posterior import Hosts, hosts_of


class Classes(NamedTuple):
    """`fractions` shares each label out among the classes. The lesion class, if any, is last and has no label."""

    names: tuple[str, ...]
    labels: tuple[int, ...]
    fractions: Float[np.ndarray, "label class"]
    gaussian_class: Int[np.ndarray, " gaussian"]
    has_flair: bool

    @property
    def layout(self) -> Layout:
        white, gray, ventricles, sulci = map(self.names.index, ("white", "gray", "ventricle", "csf"))
        outside = tuple(number for number, name in enumerate(self.names) if name in ("background", "soft"))
        gaussians = tuple(self.gaussian_class.tolist())
        return Layout(gaussians, white, gray, ventricles, sulci, "lesion" in self.names, outside, self.has_flair)


def group_labels(
    atlas: Atlas, contrasts: Collection[str], *, lesion_class: bool, hypointensities: bool, brain_only: bool
) -> Classes:
    groups = json.loads(packaged_file("classes.json").read_text(encoding="utf-8"))
    if set(contrasts) <= {"T1w", "UNIT1"}:  # The pallidum is as bright as white matter there.
        groups["white"]["structures"] += groups.pop("pallidum")["structures"]
    if brain_only:  # Their Gaussians would settle on the outer cortex, and take it for skull.
        groups["csf"]["structures"] += groups.pop("background")["structures"] + groups.pop("soft")["structures"]
    if lesion_class:
        groups["lesion"] = {"gaussians": 1, "structures": []}
    labels = tuple(label for label in atlas.labels if hypointensities or label not in HYPOINTENSITIES)
    structures = [label_table()[label].structure for label in labels]
    member = np.array([[name in group["structures"] for group in groups.values()] for name in structures], np.float32)
    gaussian_class = np.repeat(np.arange(len(groups)), [group["gaussians"] for group in groups.values()])
    fractions = member / member.sum(axis=1, keepdims=True)
    return Classes(tuple(groups), labels, fractions, gaussian_class, "FLAIR" in contrasts)


def label_priors(atlas: Atlas, level: AtlasLevel, classes: Classes) -> Float[np.ndarray, "node label"]:
    """Node probabilities of the modelled labels, which sum to one minus the lesion prior where that is modelled."""
    priors = level.probabilities[:, [atlas.labels.index(label) for label in classes.labels]]
    # A node that was wholly hypointensity becomes white matter.
    priors[priors.sum(axis=1) == 0, classes.labels.index(2)] = 1
    # The outlier class can find CSF anywhere in the brain, which then needs a label.
    priors[:, classes.labels.index(CSF)] += 1e-9 * (priors @ _is_tissue(classes))
    priors /= priors.sum(axis=1, keepdims=True)
    return priors * (1 - level.lesion_prior[:, None]) if "lesion" in classes.names else priors


def class_priors(atlas: Atlas, level: AtlasLevel, classes: Classes) -> Float[np.ndarray, "node class"]:
    priors = label_priors(atlas, level, classes) @ classes.fractions
    if "lesion" in classes.names:
        priors[:, -1] = level.lesion_prior
    return priors


def label_hosts(classes: Classes) -> Hosts:
    return hosts_of(classes.layout, classes.fractions, _is_tissue(classes), classes.labels.index(CSF))


def _is_tissue(classes: Classes) -> Bool[np.ndarray, " label"]:
    return np.array([label_table()[number].parenchyma for number in classes.labels])
