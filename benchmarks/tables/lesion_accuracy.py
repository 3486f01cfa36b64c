"""The tables on how well lesions are found."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, by_person, found_of, headline, signed

THIN_MM = 2.0
EXTREMES = ("catania 18", "catania 39")


def _dice_f1(rows: pd.DataFrame) -> str:
    means = by_person(rows).mean()
    return f"{means['dice']:.3f} / {means['lesion_f1']:.3f}"


def lesions(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    full = rows[rows["contrasts"] == "all"]
    paper, refined, possible = (full[full["model"] == model] for model in ("paper", "refined", "possible"))
    people = by_person(refined)

    def compared(name: str, part: pd.DataFrame) -> list[str]:
        cells = [_dice_f1(part[part["model"] == model]) for model in ("paper", "refined")]
        return [name, str(part["person"].nunique()), *cells]

    designed = (
        "each patient is scored by the one of the three shipped models that never saw their hospital, with a template "
        "and a calibration from the other two hospitals. That calibration uses answers of the other two models, which "
        "did see it. The network's design was chosen by this same comparison, so expect less on new patients."
    )
    parts = dict(tuple(full.groupby("hospital", sort=False))) | {
        "Those with thin slices": full[full["thickness_mm"] < THIN_MM],
        "All but Catania 18 and 39": full[~full["person"].isin(EXTREMES)],
        "**All**": full,
        **{f"All, from a {name} alone": rows[rows["contrasts"] == name] for name in ("FLAIR", "T1w", "T2w")},
    }
    error = people["dice"].std() / math.sqrt(len(people))
    errors = 100 * (people["found_ml"] / people["manual_ml"] - 1)
    false = np.array([len(each) - sum(each) for each in possible["confirmed"]])
    sizes = {"`paper`": paper, "`refined`": refined, "`refined`, with possible lesions": possible}
    return {
        "held-out": Table(
            ["Hospital left out", "Patients", "`paper`, Dice / F1", "`refined`, Dice / F1"],
            [compared(*each) for each in parts.items()],
            designed,
            f"patients range from Dice {people['dice'].min():.2f} to {people['dice'].max():.2f}, so the mean has a "
            f"standard error of {error:.2f}. A patient's lesion load is between {errors.min():+.0f}% and "
            f"{errors.max():+.0f}% off the raters'. Catania 18 and 39 have the lowest load and the highest.",
        ),
        "by-size": Table(
            ["The raters' lesions that are found", "3 to 14 mm³", "14 to 50", "50 to 200", "Larger", "All from 14 mm³"],
            [[name, *_found_by_size(part)] for name, part in sizes.items()],
            "as in the table above.",
            "a lesion counts as found when a tenth of it is covered. Catania 14's lesions count at each visit. Of a "
            f"scan's lesions and possible lesions, {false.mean():.1f} are false on average, and {false.max()} at most.",
        ),
        "probability": _reliability(rows[rows["model"] == "possible"]),
        "headline": headline(
            f"**Lesions:** Dice {people['dice'].mean():.2f} and lesion F1 {people['lesion_f1'].mean():.2f} on "
            f"{len(people)} patients, each from a hospital that was left out of training. Without the network, they "
            f"are {by_person(paper)['dice'].mean():.2f} and {by_person(paper)['lesion_f1'].mean():.2f}. These "
            "patients also guided the design, so expect less on yours."
        ),
    }


def _found_by_size(rows: pd.DataFrame) -> list[str]:
    found, drawn = (np.sum(list(rows[name]), axis=0) for name in ("found", "drawn"))
    return [*found_of(found, drawn), f"{found[1:].sum() / drawn[1:].sum():.0%}"]


def _reliability(rows: pd.DataFrame) -> Table:
    def confirmed(contrasts: str, low: float, high: float) -> str:
        chances, real = (
            np.concatenate(list(rows[rows["contrasts"] == contrasts][name])) for name in ("chances", "confirmed")
        )
        real = real[(chances > low) & (chances <= high)]
        return f"{real.mean():.0%} of {len(real)}" if len(real) else "None listed"

    return Table(
        ["`lesion_probability`", "The raters marked, with all contrasts", "From a T1w alone", "From a T2w alone"],
        [
            [f"{low:g} to {high:g}", *(confirmed(name, low, high) for name in ("all", "T1w", "T2w"))]
            for low, high in pairwise((0, 0.2, 0.4, 0.6, 0.8, 0.97, 1))
        ],
        "as for the held-out scores in the manual.",
        "these are the rows of both tables of lesions. The raters marked one if their mask covers a tenth of it. A "
        "share of 50 rows has a standard error of up to 7 points.",
    )


def healthy(results: dict) -> Figures:
    simulated = pd.DataFrame(results["simulated"]).groupby("strength")["ml"]
    real = pd.DataFrame(results["real"]).set_index(["held_out", "power"])["ml"]
    rows = [
        [
            f"{len(ml)} simulated heads, with normal caps and tracts at {strength:g} times their strength",
            f"{ml.max():.2f} at most",
        ]
        for strength, ml in simulated
    ]
    rows += [
        [
            f"Unlabelled 04, as acquired and with its FLAIR's contrast doubled; {how}",
            f"{real[held_out, 1]:.2f} and {real[held_out, 2]:.2f}",
        ]
        for held_out, how in ((True, "hospital left out"), (False, "shipped network"))
    ]
    rows.append(["The young people of oasis, from a T1w alone", ", ".join(f"{ml:.2f}" for ml in results["t1w_ml"])])
    return {
        "load": Table(
            ["Brains with no lesions, or next to none", "Lesion load in ml"],
            rows,
            "a simulated head has a patient's anatomy and contrast, and is judged by a model and a template that were "
            "made without that patient's hospital. But training uses patches from the same simulator. Unlabelled 04 is "
            "in the shipped template, and in no model's patches. Nothing was trained on oasis.",
            "simulated tissue is more even than real tissue. Unlabelled 04 is a patient, and may have a small lesion.",
        )
    }


def contrast(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    ml = rows.pivot(index="scan", columns="power", values="ml")
    cells = []
    for power in ml.columns.drop(1):
        change, percent = ml[power] - ml[1], 100 * (ml[power] / ml[1] - 1)
        close = (percent.abs() < 10) | (change.abs() < 0.2)
        verdicts = rows[rows["power"] == power]["status"].value_counts()
        cells.append(
            [
                f"{power:g}",
                f"{signed(percent.min())} to {signed(percent.max())}",
                f"{close.sum()} of {len(close)}",
                ", ".join(f"{count} `{status}`" for status, count in verdicts.items()),
            ]
        )
    return {
        "powers": Table(
            ["The FLAIR raised to the power of", "Change in lesion load", "Scans within 10% or 0.2 ml", "Verdicts"],
            cells,
            "the shipped network was trained on all of these scans, at a power of 1.",
            "the network's units follow a power exactly. What changes is the fit that comes before it.",
        )
    }


def planted(results: dict) -> Figures:
    rows = [
        [
            f"Planted by another tool, bidsgate, in Ljubljana 07, at a FLAIR contrast of {row['contrast']}",
            f"{row['found']} of {row['planted']}",
        ]
        for row in results["planted"]
    ]
    rows += [
        [f"Balls of 8 mm beside the ventricles of Unlabelled 04, {where}", f"{row['found']} of {row['planted']}"]
        for where, row in (("on one side", results["one_side"]), ("in symmetric pairs", results["both_sides"]))
    ]
    return {
        "lesions": Table(
            ["With the shipped weights", "Found"],
            rows,
            "Ljubljana 07 is a training scan, though bidsgate's lesions were never trained on. Unlabelled 04 is in "
            "the template, and in no model's patches.",
            "a lesion counts as found when a tenth of it is covered. A FLAIR contrast of 0.6 is 60% brighter than the "
            "tissue around, and the balls have that too.",
        )
    }


def paper(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    means = (people := by_person(rows)).mean()

    def scores(name: str) -> str:
        return f"{means[f'{name}_dice']:.3f} / {means[f'{name}_f1']:.3f}"

    agreement = [
        [f"Structure Dice against SAMSEG's, {hospital}", f"{by_person(part)['agreement'].mean():.2f}", ""]
        for hospital, part in rows.groupby("hospital", sort=False)
    ]
    difference = people["paper_dice"] - people["samseg_dice"]
    return {
        "model": Table(
            [f"{len(people)} patients, T1w + FLAIR", "`--lesion-model paper`", "SAMSEG 0.4a0"],
            [["Lesion Dice / F1 against the raters", scores("paper"), scores("samseg")], *agreement],
            "the fit's settings were developed on these scans.",
            f"a patient's Dice differs from SAMSEG's by {difference.min():+.2f} to {difference.max():+.2f}.",
        ),
        "parts": Table(
            [f"{len(people)} patients, T1w + FLAIR", "`--lesion-model paper`"],
            [
                ["Lesion Dice / F1 against the raters, with `--no-shape-model`", scores("no_shape")],
                ["Structure Dice against a fit that is given the raters' lesions", f"{means['silver']:.3f}"],
                [
                    "Ljubljana 26: Dice of the default chain's mask with a full chain's",
                    f"{results['paper_chains'][0]:.3f}",
                ],
                ["The same with the lesion network, whose chain is shorter", f"{results['refined_chains'][0]:.3f}"],
            ],
            "the fit's settings were developed on these scans. The network of the last row was trained on them.",
            f"two seeds of the full chain agree at Dice {results['paper_chains'][1]:.3f}, and at "
            f"{results['refined_chains'][1]:.3f} with the network.",
        ),
    }
