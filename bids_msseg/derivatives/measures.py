"""The numbers of one saved scan, as the group table and the participant's page give them."""

import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from bids_msseg.atlas.labels import GRAY_TOTALS, LESION, MAIN_STRUCTURES, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import cortical_regions, cortical_structures
from bids_msseg.derivatives.saved import INTRACRANIAL, SavedScan, has_enhancement, has_native_t1
from bids_msseg.lesions.kinds import NOT_VALIDATED
from bids_msseg.lesions.regions import REGIONS

STRUCTURES = (*MAIN_STRUCTURES, "Inf-Lat-Vent", "3rd-Ventricle", "4th-Ventricle", "choroid-plexus", "VentralDC")
UNRELIABLE = "UnreliableStructures"
# Volumes are normalised to a head of this size. It is fixed, so that a scan's value does not depend on its cohort.
# The tests take the intracranial volume as a covariate instead, since structures do not grow in proportion to the head.
REFERENCE_ICV_MM3 = 1.5e6
# The columns that have a normalised twin, each with the structure that is analysed for it and its name in a sentence.
NORMALISED = {
    "brain_mm3": (WHOLE_BRAIN, "brain"),
    "gray_matter_mm3": ("Gray-Matter", "gray matter"),
    "deep_gray_matter_mm3": ("Deep-Gray-Matter", "deep gray matter"),
    "thalamus_mm3": ("Thalamus", "thalami"),
}
RELIABLE = {
    "Description": "False where the structure is cut off or abnormal in this scan, or where its volume correlated "
    "under 0.6 with manual labels across people. Otherwise n/a where it was not compared with manual labels."
}


def _volume(description: str) -> dict[str, str]:
    return {"Description": description, "Units": "mm^3"}


def region_column(region: str, measure: str) -> str:
    return f"{region.replace('-', '_')}_{measure}"


def normalised_column(column: str) -> str:
    return f"normalised_{column}"


@cache
def label_names(structure: str) -> tuple[str, ...]:
    """The names of a structure's left and right halves, or its one name, or those of all parts of a total."""
    parts = GRAY_TOTALS.get(structure, (structure,))
    return tuple(label.name for label in label_table().values() if label.structure in parts)


def is_reliable(name: str, damaged: Collection[str] = ()) -> bool | None:
    """Of a label, or of a structure's two sides. `damaged` names those that a scan does not show reliably."""
    sides = [name, *label_names(name), *cortical_structures().get(name, [])]
    verdicts = {label.reliable for label in label_table().values() if label.name in sides}
    return (
        False if False in verdicts or any(side in damaged for side in sides) else True if verdicts == {True} else None
    )


def damaged_structures(scan: SavedScan, quality: dict[str, Any]) -> list[str]:
    """The labels, parcels and lobes that are cut off or abnormal in this scan. Results before 0.3.0 mark none."""
    return [*quality.get(UNRELIABLE, {}), *scan.unreliable_parcels()]


def unreliable_structures() -> list[str]:
    return list(dict.fromkeys(label.structure for label in label_table().values() if label.reliable is False))


def measure_columns() -> dict[str, dict[str, str]]:
    columns = {
        "icv_mm3": _volume("Intracranial volume: the sum of all structures inside the skull."),
        "icv_reliable": {"Description": "False where the scan does not show the whole skull, as after stripping."},
        "brain_mm3": _volume("Grey matter, white matter and lesions."),
        "brain_parenchymal_fraction": {"Description": "brain_mm3 over icv_mm3."},
        "lesion_volume_mm3": _volume("Lesion load: the volume of the thresholded lesion mask."),
        "lesion_count": {"Description": "Number of 26-connected lesions, of any size."},
    }
    for region in REGIONS:
        columns[region_column(region, "volume_mm3")] = _volume(f"Volume of the {region} lesions.")
        columns[region_column(region, "count")] = {"Description": f"Number of {region} lesions."}
    inside = [label for label in label_table().values() if label.intracranial and label.number != LESION]
    for label in inside:
        doubt = " Unreliable: it does not follow manual labels." * (label.reliable is False)
        columns[label.name] = _volume(f"Sum of the voxels' shares of label {label.number}.{doubt}")
    columns |= {name: _volume("A cortical parcel or lobe, from a volumetric mapping.") for name in cortical_regions()}
    return columns | {
        "unreliable_structures": {
            "Description": "Those that are cut off or abnormal in this scan. The statistics leave their volumes out."
        }
    }


def endpoint_columns() -> dict[str, dict[str, str]]:
    """More of the values of `read_measures`."""
    columns = {
        "enhancing_count": {
            "Description": f"Number of enhancing lesions; n/a without a post-contrast T1w. {NOT_VALIDATED}"
        },
        "black_hole_volume_mm3": _volume(f"The lesions' black_hole_mm3; n/a without a native T1w. {NOT_VALIDATED}"),
        "gray_matter_mm3": _volume("Cerebral and cerebellar cortex, hippocampi, amygdalae and deep gray matter."),
        "deep_gray_matter_mm3": _volume("Thalamus, caudate, putamen, pallidum and accumbens, of both sides together."),
        "thalamus_mm3": _volume("The left and right thalamus together."),
    }
    method = f"x {REFERENCE_ICV_MM3:,.0f} / icv_mm3: as in a head of that size. Unreliable unless icv_reliable."
    return columns | {normalised_column(name): _volume(f"{name} {method}") for name in NORMALISED}


def read_measures(scan: SavedScan, quality: dict[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """The values of `measure_columns`. Those of lesions are absent where lesions were not modelled."""
    volumes = scan.volumes()
    brain = sum(volumes.get(label.name, 0) for label in label_table().values() if label.parenchyma)
    icv = volumes.pop(INTRACRANIAL)
    measures = {
        "icv_mm3": icv,
        "icv_reliable": quality.get("IntracranialVolumeReliable", False),
        "brain_mm3": brain,
        "brain_parenchymal_fraction": brain / icv if icv > 0 else None,
        "unreliable_structures": ", ".join(damaged_structures(scan, quality)) or None,
    }
    has_lesions = volumes.pop(label_table()[LESION].name, None) is not None
    for column, (structure, _) in NORMALISED.items():
        mm3 = measures.setdefault(column, sum(volumes.get(name, math.nan) for name in label_names(structure)))
        measures[normalised_column(column)] = mm3 * REFERENCE_ICV_MM3 / icv if icv > 0 else None
    if has_lesions:
        measures |= _lesion_totals(lesions := scan.lesions()) | _kind_totals(lesions, record)
    return volumes | scan.parcel_volumes() | measures


def _kind_totals(lesions: list[dict[str, Any]], record: Mapping[str, Any]) -> dict[str, float]:
    """A scan without lesions has none of either kind, if it has the images to tell."""
    enhancing = [own["enhancing"] for own in lesions if own["enhancing"] is not None]
    dark = [own["black_hole_mm3"] for own in lesions if not math.isnan(own["black_hole_mm3"])]
    totals = {"enhancing_count": sum(enhancing)} if enhancing or (not lesions and has_enhancement(record)) else {}
    return totals | ({"black_hole_volume_mm3": sum(dark)} if dark or (not lesions and has_native_t1(record)) else {})


def _lesion_totals(lesions: list[dict[str, Any]]) -> dict[str, float]:
    totals = {"lesion_volume_mm3": sum(lesion["volume_mm3"] for lesion in lesions), "lesion_count": len(lesions)}
    for region in REGIONS:
        sizes = [lesion["volume_mm3"] for lesion in lesions if lesion["region"] == region]
        totals |= {region_column(region, "volume_mm3"): sum(sizes), region_column(region, "count"): len(sizes)}
    return totals
