"""The tables on how well lesions are found."""

import math

import numpy as np
import pandas as pd

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, by_person, found_of, headline


def _dice_f1(rows: pd.DataFrame) -> str:
    means = by_person(rows).mean()
    return f"{means['dice']:.3f} / {means['lesion_f1']:.3f}"


def lesions(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    full = rows[rows["contrasts"] == "all"]
    paper, refined, shipped = (full[full["model"] == model] for model in ("paper", "refined", "shipped"))
    people = by_person(refined)

    def compared(name: str, part: pd.DataFrame) -> list[str]:
        cells = [_dice_f1(part[part["model"] == model]) for model in ("paper", "refined")]
        return [name, str(part["person"].nunique()), *cells]

    designed = (
        "each patient is scored by a network that was trained on the other two hospitals, for "
        f"{results['steps']:,} steps against the shipped weights' 8,000. But the network's design, and the rules that "
        "turn its answer into a mask, were chosen by this same comparison on all patients but Catania 18 and 39."
    )
    alone = " and ".join(_dice_f1(full[full["model"] == f"model {number}"]) for number in (1, 2))
    error = people["dice"].std() / math.sqrt(len(people))
    by_hospital = [compared(hospital, part) for hospital, part in full.groupby("hospital", sort=False)]
    by_contrast = [compared(f"All, from a {name} alone", rows[rows["contrasts"] == name]) for name in ("T1w", "T2w")]
    errors = 100 * (people["found_ml"] / people["manual_ml"] - 1)
    return {
        "held-out": Table(
            ["Hospital left out", "Patients", "`paper`, Dice / F1", "`refined`, Dice / F1"],
            [*by_hospital, compared("**All**", full), *by_contrast],
            designed,
            f"patients range from Dice {people['dice'].min():.2f} to {people['dice'].max():.2f}, so the mean has a "
            f"standard error of {error:.2f}. The ensemble's two models score {alone} on their own. A patient's lesion "
            f"load is between {errors.min():+.0f}% and {errors.max():+.0f}% off the raters'.",
        ),
        "by-size": Table(
            ["The raters' lesions that are found", "3 to 14 mm³", "14 to 50", "50 to 200", "Larger"],
            [
                [f"`{name}`", *found_of(np.sum(list(part["found"]), axis=0), np.sum(list(part["drawn"]), axis=0))]
                for name, part in (("paper", paper), ("refined", refined))
            ],
            "as in the table above.",
            "a lesion counts as found when a tenth of it is covered. Catania 14's lesions count at each visit.",
        ),
        "unseen": Table(
            ["The shipped weights", "Dice / F1", "Load in ml", "The raters' load"],
            [
                [person.title(), _dice_f1(part), f"{part['found_ml'].mean():.1f}", f"{part['manual_ml'].mean():.1f}"]
                for person, part in shipped.groupby("person")
            ],
            "neither patient. Another patient of their hospital was trained on.",
            "these are single scans, and give no estimate of the spread.",
        ),
        "headline": headline(
            f"**Lesions:** Dice {people['dice'].mean():.2f} and lesion F1 {people['lesion_f1'].mean():.2f} on "
            f"{len(people)} patients, each from a hospital that was left out of training. The paper's model has "
            f"{by_person(paper)['dice'].mean():.2f} and {by_person(paper)['lesion_f1'].mean():.2f}. Most of these "
            "patients also guided the design, so expect less on yours."
        ),
    }


def planted(results: dict) -> Figures:
    rows = [
        [f"Planted in Ljubljana 07, at a FLAIR contrast of {row['contrast']}", f"{row['found']} of {row['planted']}"]
        for row in results["planted"]
    ]
    healthy = f"{max(results['healthy_ml']):.2f} ml at most"
    return {
        "lesions": Table(
            ["With the shipped weights", "Found"],
            [*rows, [f"{len(results['healthy_ml'])} simulated heads without lesions", healthy]],
            "Ljubljana 07 is a training scan, though bidsgate's lesions were never trained on. The simulated heads are "
            "drawn from the atlas itself, and are far easier than real ones.",
            "a lesion counts as found when a tenth of it is covered.",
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
            [f"{len(people)} patients, T1w + FLAIR", "Here", "SAMSEG 0.4a0"],
            [
                ["Lesion Dice / F1", scores("paper"), scores("samseg")],
                ["With `--no-shape-model`", scores("no_shape"), ""],
                ["Structure Dice against the silver standard (`--lesion-masks`)", f"{means['silver']:.3f}", ""],
                *agreement,
                [
                    "Ljubljana 26: Dice of the default chain's mask with a full chain's",
                    f"{results['default_with_full']:.3f}",
                    "",
                ],
            ],
            "nothing was trained on these scans, but the fit's settings were developed on them.",
            f"a patient's Dice differs from SAMSEG's by {difference.min():+.2f} to {difference.max():+.2f}. Two seeds "
            f"of the full chain agree at Dice {results['full_with_full']:.3f}.",
        )
    }
