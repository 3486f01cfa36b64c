"""The tables on structures, ventricles and parcels, and on what an upgrade changes."""

import pandas as pd

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, by_person, headline, signed
from benchmarks.tables.lesion_accuracy import THIN_MM
from bids_msseg.words import capitalised, plain_name


def structures(results: dict) -> Figures:
    rows, correlations = pd.DataFrame(results["rows"]), pd.Series(results["correlations"]).sort_values()
    people, with_samseg = by_person(rows), rows.dropna(subset="samseg_dice")
    poor, others = correlations[correlations < 0.6], correlations[correlations >= 0.6]

    def volume_error(structure: str) -> str:
        errors = 100 * (people[structure] - 1)
        return f"{errors.mean():+.0f}% on average, and from {errors.min():+.0f}% to {errors.max():+.0f}%"

    return {
        "oasis": Table(
            [f"{len(people)} people of oasis, against their raters", ""],
            [
                ["Dice", f"{people['dice'].mean():.3f}"],
                [
                    f"Dice on the {len(with_samseg)} scans that SAMSEG was run on",
                    f"{with_samseg['dice'].mean():.3f}; SAMSEG {with_samseg['samseg_dice'].mean():.3f}",
                ],
                ["Volume of the lateral ventricles", volume_error("Lateral-Ventricle")],
                ["Volume of the inferior lateral ventricles", volume_error("Inf-Lat-Vent")],
                [
                    "Correlation of volumes across people",
                    f"{others.min():.2f} or more, except "
                    + " and ".join(f"{name} ({r:.2f})" for name, r in poor.items()),
                ],
                [
                    "Volumes of two scans and their rescans, without `--longitudinal`",
                    "Differ by "
                    + " and ".join(f"{each:.2f}%" for each in rows["rescan_percent"].dropna())
                    + " on average",
                ],
            ],
            "nothing was trained on oasis, but the treatment of CSF and the fit's schedule were judged on these scans.",
            f"people range from Dice {people['dice'].min():.2f} to {people['dice'].max():.2f}. A correlation from "
            f"{len(people)} people is very uncertain.",
        ),
        "headline": headline(
            f"**Structures:** Dice {people['dice'].mean():.2f} against raters' labels on {len(people)} people. You "
            "also get the volumes of 68 cortical parcels, and lesion maps in MNI space."
        ),
    }


def ventricles(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    worst, drawn = rows.loc[rows["bright_ml"].idxmax()], rows[rows["name"].str.contains("T1w")].dropna(subset="dice")
    wide = [
        [
            f"Ventricles widened to {row['expected']['ventricles']:.0f} ml, in `{row['name']}`",
            f"{row['found']['ventricles']:.0f} ml, with {row['found']['lesions']:.1f} ml of lesion for "
            f"{row['expected']['lesions']:.1f}; verdict `{row['status']}`",
        ]
        for row in results["wide"]
    ]
    return {
        "bright": Table(
            [f"{len(rows)} runs: each patient's FLAIR, alone and with the other contrasts", ""],
            [
                [
                    "Lateral ventricle that is 1.3 times as bright as white matter",
                    f"{rows['bright_ml'].median():.2f} ml in the median, and at most {worst['bright_ml']:.2f} ml",
                ],
                ["Verdicts", ", ".join(f"{count} `{name}`" for name, count in rows["status"].value_counts().items())],
                [
                    "Dice of Tabriz's ventricles with their rater's",
                    " and ".join(f"{each:.2f}" for each in drawn["dice"]),
                ],
                *wide,
            ],
            "nothing was trained for this, but the model of CSF was chosen on clinic 19, Tabriz, Ljubljana 26, oasis "
            "and widened heads. The limits of the verdict were set so that most of these scans pass.",
            "brightness is relative to the median of white matter, in the bias-corrected FLAIR. The choroid plexus is "
            "bright by nature, and is not counted.",
        )
    }


def regions(results: dict) -> Figures:
    return {
        "parcels": Table(
            ["Check", "Dice"],
            [
                [
                    "The parcels of the two mindboggle scans, against their raters'",
                    " and ".join(f"{each:.3f}" for each in results["parcel_dice"]),
                ],
                [
                    "Ljubljana 26's lesion mask in standard space, against ITK's from our transform",
                    f"{results['itk_dice']:.3f}",
                ],
            ],
            "nothing was trained on mindboggle, but the method was developed against these two scans.",
            "parcels are compared only within the voxels that both call cortex, so errors of the cortex itself do not "
            "count. The raters followed the DKT protocol, which lacks three of our parcels.",
        )
    }


def upgrade(results: list[dict]) -> Figures:
    before, now = (pd.DataFrame([row[key] for row in results]) for key in ("before", "now"))
    percent, thin = 100 * (now / before - 1), pd.Series(row["thickness_mm"] < THIN_MM for row in results)

    def cell(own: pd.Series) -> str:
        return f"{signed(own.median(), 0)} ({signed(own.min(), 0)} to {signed(own.max(), 0)})"

    return {
        "changes": Table(
            ["Median change (range)", f"{thin.sum()} patients, thin slices", f"{(~thin).sum()} patients, thick slices"],
            [[capitalised(plain_name(name)), cell(own[thin]), cell(own[~thin])] for name, own in percent.items()],
            "today's lesion network learned from all of these scans, and that of 0.2.0 from most.",
            "each patient was segmented once by each release.",
        )
    }
