"""From saved scans and the study's tables to the sample that is analysed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from bids_msseg.atlas.labels import GRAY_TOTALS, WHOLE_BRAIN
from bids_msseg.atlas.parcels import cortical_regions, cortical_structures
from bids_msseg.dataset.entities import listed
from bids_msseg.dataset.tables import column_name
from bids_msseg.dataset.variables import AGE_CAP, is_age_range, is_capped_age
from bids_msseg.derivatives.measures import (
    NORMALISED,
    STRUCTURES,
    endpoint_columns,
    label_names,
    measure_columns,
    read_measures,
    region_column,
)
from bids_msseg.derivatives.saved import REPAIR, UNUSABLE, DamagedFile, SavedScan
from bids_msseg.errors import InputError
from bids_msseg.lesions.regions import REGIONS
from bids_msseg.statistics.design import Sample
from bids_msseg.words import counted, joined, plain_name
from bids_msseg.workflow.group.participants_table import ParticipantsTable
from bids_msseg.workflow.group.variables import UNRECORDED

DEFAULT_COVARIATES = ("age", "sex", "icv")
# These do not change what is measured.
_INCIDENTAL_SETTINGS = {"atlas_dir", "device", "random_seed", "save_probabilities"}
_FITTED = {"FittedTogether": "together", "FittedAgainst": "against frozen ones"}
MOST_NAMED = 8
_WEIGHTS = "the weights of the "


def read_scans(study: ParticipantsTable) -> pd.DataFrame:
    """A row for each scan of the study. Failed and missing scans have no measures."""
    rows = [_read_scan(scan) for scan in study.scans]
    columns = [*measure_columns(), *endpoint_columns(), *(key for row in rows for key in row)]
    scans = pd.DataFrame(rows, columns=list(dict.fromkeys(columns)))
    if not rows or not scans["usable"].any():
        found = ", ".join(f"{count} {status}" for status, count in Counter(row["qc_status"] for row in rows).items())
        where = study.scans[0].root if rows else "The output folder"
        problem = f"{where} has no usable result ({found or 'no scans'}). Run the participant level first."
        raise InputError(" ".join([problem, *damage_cautions(scans)] if rows else [problem]))
    return scans


def choose_covariates(
    study: ParticipantsTable, scans: pd.DataFrame, asked: Sequence[str] | None, group_column: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """Each scan's covariates, and a note on each default that cannot be used."""
    names = list(dict.fromkeys(map(column_name, DEFAULT_COVARIATES if asked is None else asked)))
    if asked is not None and group_column in names:
        raise InputError(f"{group_column} is both the group column and a covariate. Leave it out of --covariates.")
    covariates, notes = pd.DataFrame(index=scans.index), []
    for name in names:
        column = "gender" if name == "sex" and "sex" not in study.columns and "gender" in study.columns else name
        if column == group_column:
            continue
        if name == "icv" or (name == "scanner" and name not in study.columns):
            values = scans["icv_mm3" if name == "icv" else name].replace(UNRECORDED, None)
        else:
            known = asked is not None or column in study.columns
            values = pd.Series(study.variable(column) if known else None, scans.index, object).infer_objects()
        if values[scans["usable"]].notna().any():
            covariates[name] = values
        elif asked is None:
            notes.append(f"Volumes are not adjusted for {name}: {study.source.name} does not give it.")
        else:
            raise InputError(
                f"{study.file_of(column)} gives {name} for no one with a result. Fill it in, or leave it out."
            )
    return covariates, [*notes, *_age_notes(study)]


def _age_notes(study: ParticipantsTable) -> Iterator[str]:
    cells = zip(study.scans, study.cells("age") if "age" in study.columns else [], strict=False)
    ages = [(scan.participant, cell) for scan, cell in cells if cell]
    if ranged := {participant for participant, cell in ages if is_age_range(cell)}:
        yield f"Age is a range for {counted(len(ranged), 'participant')}. The midpoints of ranges are used."
    if capped := {participant for participant, cell in ages if is_capped_age(cell)}:
        yield (
            f"Age is capped for {counted(len(capped), 'participant')}, as BIDS does at {AGE_CAP}. The cap is used as "
            "their age, though they may be older. It gives no time between sessions."
        )


def exclusions(scans: pd.DataFrame, covariates: pd.DataFrame, groups: pd.Series | None) -> pd.Series:
    """Why each scan is left out of the statistics; None for the earliest complete scan of each participant."""
    needed = covariates if groups is None else covariates.join(groups)
    reasons: list[str | None] = []
    counted = set()
    for scan, gaps in zip(scans.itertuples(), needed.isna().to_numpy(bool), strict=True):
        if pd.notna(scan.exclusion):
            reasons.append(f"excluded: {scan.exclusion}")
        elif not scan.usable:
            reasons.append({"fail": "failed", "damaged": "damaged files"}.get(scan.qc_status, "no result"))
        elif scan.participant_id in counted:
            reasons.append("later session")
        elif gaps.any():
            reasons.append(f"no value for {', '.join(needed.columns[gaps])}")
        else:
            reasons.append(None)
            counted.add(scan.participant_id)
    return pd.Series(reasons, dtype=object)


def build_sample(
    scans: pd.DataFrame, covariates: pd.DataFrame, groups: pd.Series | None, reference: str | None
) -> Sample:
    """The analysed scans."""
    chosen = scans[scans["analysed"]]
    present = set() if groups is None else set(groups[chosen.index])
    if chosen.empty or (groups is not None and (reference not in present or len(present) < 2)):
        lost = scans if groups is None else scans[groups.notna() & ~groups.isin(present)]
        who = "" if groups is None else f" in {', '.join(sorted(set(groups[lost.index])))}"
        causes = ", ".join(f"{cause}: {count}" for cause, count in lost["excluded_because"].value_counts().items())
        raise InputError(
            f"No participant{who} can be analysed ({causes}). "
            "Process their scans, fill in their values, or name other --covariates."
        )
    return Sample(
        volumes=structure_volumes(chosen),
        covariates=covariates.loc[chosen.index],
        lesion_ml=chosen["lesion_volume_mm3"].astype(float) / 1000,
        age=chosen["age"].astype(float),
        groups=None if groups is None else groups[chosen.index],
        reference=reference,
    )


def _sides() -> dict[str, Sequence[str]]:
    return {**{name: label_names(name) for name in STRUCTURES}, **cortical_structures()}


def structure_volumes(scans: pd.DataFrame) -> pd.DataFrame:
    """The volumes that are analysed, with left and right averaged. Totals are of both sides."""
    halves = {name: scans[list(own)].astype(float).mean(axis=1, skipna=False) for name, own in _sides().items()}
    totals = {structure: scans[column] for column, (structure, _) in NORMALISED.items() if structure in GRAY_TOTALS}
    volumes = pd.DataFrame({WHOLE_BRAIN: scans["brain_mm3"]} | halves | totals).dropna(axis=1)
    return volumes.mask(unreliable_volumes(scans)[volumes.columns])


def unreliable_volumes(scans: pd.DataFrame) -> pd.DataFrame:
    """For each scan and analysed structure, whether either of its sides is cut off or abnormal."""
    sides = {WHOLE_BRAIN: [WHOLE_BRAIN], **_sides(), **{name: label_names(name) for name in GRAY_TOTALS}}
    marked = [set(names.split(", ")) if isinstance(names, str) else set() for names in scans["unreliable_structures"]]
    rows = [[bool(own) and not own.isdisjoint(names) for names in sides.values()] for own in marked]
    return pd.DataFrame(rows, scans.index, list(sides), bool)


def lesion_measures(scans: pd.DataFrame) -> pd.DataFrame:
    columns = {"Lesion": "lesion"} | {f"{region.title()}-Lesion": region for region in REGIONS}
    loads = {f"{name}-Load": scans[region_column(own, "volume_mm3")] for name, own in columns.items()}
    counts = {f"{name}-Count": scans[region_column(own, "count")] for name, own in columns.items()}
    return pd.DataFrame(loads | counts | {"Black-Hole-Load": scans["black_hole_volume_mm3"]}).astype(float)


def damage_cautions(scans: pd.DataFrame) -> list[str]:
    return [f"A scan is left out: {reasons}" for reasons in scans.loc[scans["qc_status"] == "damaged", "qc_reasons"]]


def duplicate_cautions(scans: pd.DataFrame) -> Iterator[str]:
    """Scans that share an input file, or whose volumes are so alike that they share its voxels."""
    owners: dict[Any, list[str]] = defaultdict(list)
    for scan in scans[scans["usable"] & scans["exclusion"].isna()].to_dict("records"):
        name = " ".join(filter(pd.notna, (scan["participant_id"], scan["session_id"])))
        name += f" ({scan['group']})" if pd.notna(scan["group"]) else ""
        for key in {*(each.get("SHA256") for each in scan["provenance"]["Inputs"].values())} - {None}:
            owners[key].append(name)
        owners[scan["icv_mm3"], scan["brain_mm3"], scan["Left-Thalamus"]].append(name)
    if sets := list(dict.fromkeys(joined(names) for names in owners.values() if len(names) > 1)):
        more = f"; and {len(sets) - MOST_NAMED} more such sets" * (len(sets) > MOST_NAMED)
        yield (
            f"These scans have the same image: {'; '.join(sets[:MOST_NAMED])}{more}. "
            "One is probably a copy under the wrong label. Correct the dataset, or --exclude it."
        )


def by_group(scans: pd.DataFrame) -> str:
    """How many of these scans each group has, in brackets. It is empty without groups."""
    counts = scans["group"].value_counts()
    return f" ({', '.join(f'{group}: {count}' for group, count in counts.items())})" if len(counts) else ""


def named(scans: pd.DataFrame) -> str:
    """The first few of these scans' participants."""
    return listed(list(scans["participant_id"].unique()), MOST_NAMED)


def cohort_cautions(scans: pd.DataFrame, sample: Sample) -> Iterator[str]:
    """What is missing from the sample, and what differs within it other than the brains."""
    lost = scans[~scans["participant_id"].isin(scans.loc[scans["analysed"], "participant_id"])]
    if len(lost):
        causes = lost.drop_duplicates("participant_id")["excluded_because"].value_counts()
        yield (
            f"The statistics leave out {causes.sum()} of {counted(scans['participant_id'].nunique(), 'participant')} "
            f"({', '.join(f'{cause}: {count}' for cause, count in causes.items())}). volumes.tsv lists them."
        )
    chosen = scans[scans["analysed"]]
    if len(late := scans[scans["analysed"] & scans["participant_id"].duplicated()]):
        yield (
            f"A later visit stands for {counted(len(late), 'participant')}{by_group(late)}, as the first is unusable "
            "or lacks a covariate. Their covariates and their part of Table 1 are then not those of the baseline."
        )
    if 0 < (lacking := chosen[next(iter(cortical_regions()))].isna().sum()) < len(chosen):
        yield (
            f"The cortical parcels are left out, as {counted(lacking, 'scan has', 'scans have')} none. "
            "Run the participant level again."
        )
    if (gaps := sample.volumes.isna()).any(axis=None):
        counts = ", ".join(f"{plain_name(name)}: {count}" for name, count in gaps.sum()[gaps.any()].head(8).items())
        yield (
            f"Some structures are cut off or abnormal in {gaps.any(axis=1).sum()} of {counted(len(chosen), 'scan')} "
            f"({counts}), of {named(chosen.loc[gaps.index[gaps.any(axis=1)]])}. The statistics leave out those "
            "volumes. The column unreliable_structures of volumes.tsv names them all."
        )
    if len(unreliable := chosen[~chosen["icv_reliable"].astype(bool)]):
        yield (
            f"Intracranial volume is unreliable in {len(unreliable)} of {counted(len(chosen), 'scan')} "
            f"({named(unreliable)}), for lack of a whole skull, as after skull stripping. So are the brain "
            "parenchymal fraction and the normalised volumes."
            + (
                " Adjusting for it can hide atrophy: consider --covariates without icv."
                if "icv" in sample.covariates
                else ""
            )
        )
    sequences = chosen.loc[chosen["black_hole_volume_mm3"].notna(), "provenance"].map(_t1_sequence)
    if chosen.loc[sequences.index, "enhancing_count"].isna().nunique() > 1:
        yield "Only some scans have a post-contrast T1w. In the others, enhancing lesions can count as black holes."
    if sequences.nunique() > 1:
        yield "The T1w sequences differ in their timing, and black holes depend much on that. Compare them within one."
    processing = pd.DataFrame(list(chosen["processing"]), chosen.index)
    # A scan that lacks a network's weights differs in its settings or its version, which is said already.
    processing = processing.fillna({name: UNRECORDED for name in processing if not name.startswith(_WEIGHTS)})
    for name, values in processing.loc[:, processing.nunique() > 1].items():
        if sample.groups is not None:
            values = values + " in " + sample.groups
        counts = "; ".join(f"{value}: {count}" for value, count in sorted(values.value_counts().head(8).items()))
        yield f"Scans differ in {name} ({counts}). That can shift volumes by itself."


def _read_scan(scan: SavedScan) -> dict[str, Any]:
    quality, results = scan.quality(), {}
    if quality["Status"] not in UNUSABLE:
        try:
            processing = _processing(provenance := scan.provenance())
            results = read_measures(scan, quality, provenance) | {
                name: processing[name] for name in ("contrasts", "scanner")
            }
            results |= {"processing": processing, "provenance": provenance}
        except DamagedFile as error:
            quality, results = {"Status": "damaged", "Reasons": [error.sentence, REPAIR]}, {}
    return {
        "participant_id": f"sub-{scan.participant}",
        "session_id": scan.session and f"ses-{scan.session}",
        "qc_status": quality["Status"],
        "qc_reasons": " ".join(quality["Reasons"]) or None,
        "qc_reason_count": len(quality["Reasons"]),
        "usable": quality["Status"] not in UNUSABLE,
    } | results


def _processing(provenance: dict[str, Any]) -> dict[str, str]:
    scanner = provenance["Inputs"][provenance["Reference"]].get("Scanner", {})
    make = [str(scanner[key]) for key in ("Manufacturer", "ManufacturersModelName") if scanner.get(key)]
    make += [f"{scanner['MagneticFieldStrength']} T"] if scanner.get("MagneticFieldStrength") else []
    settings = {key: value for key, value in provenance["Settings"].items() if key not in _INCIDENTAL_SETTINGS}
    sizes = [mm for image in provenance["Inputs"].values() for mm in image.get("VoxelSize", ())]
    return {
        "contrasts": "+".join(provenance["Contrasts"]),
        "scanner": " ".join(make) or UNRECORDED,
        "slice thickness": f"about {max(sizes):.0f} mm" if sizes else UNRECORDED,
        "how sessions were fitted": next((how for key, how in _FITTED.items() if key in provenance), "alone"),
        "atlas": str(provenance["Atlas"]),
        "bids-msseg version": str(provenance["Versions"].get("bids-msseg")),
        **{f"the setting {plain_name(key)}": str(value) for key, value in settings.items()},
        **{_weights_of(name): digest[:8] for name, digest in provenance.get("Networks", {}).items()},
    }


def _t1_sequence(provenance: dict[str, Any]) -> str:
    scanner = provenance["Inputs"].get("T1w", {}).get("Scanner", {})
    return str([scanner.get(key) for key in ("RepetitionTime", "InversionTime", "FlipAngle")])


def _weights_of(network: str) -> str:
    return f"{_WEIGHTS}{network.replace('_', ' ')}"
