"""The tables on degraded, damaged and moved scans."""

from typing import NamedTuple

import pandas as pd

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, signed


class Tolerance(NamedTuple):
    """For each volume: how far it may be off as a share, or in ml if that is more."""

    least_dice: float
    volumes: dict[str, tuple[float, float]]

    def is_met(self, row: dict) -> bool:
        return row.get("dice", 0) >= self.least_dice and all(
            abs(row["found"][name] - row["expected"][name]) <= max(share * row["expected"][name], ml)
            for name, (share, ml) in self.volumes.items()
        )

    def text(self) -> str:
        limits = [
            f"{name} within {share:.0%}" + f" or {ml:g} ml" * bool(ml) for name, (share, ml) in self.volumes.items()
        ]
        return f"{', '.join(limits)}, and structure Dice of at least {self.least_dice}"


CLOSE = Tolerance(0.85, {"brain": (0.02, 0), "ventricles": (0.1, 1), "lesions": (0.2, 0.5)})
ROUGH = Tolerance(0.75, {"brain": (0.05, 0), "ventricles": (0.2, 3), "lesions": (0.5, 2)})


def stress(results: list[dict]) -> Figures:
    def grade(row: dict) -> str:
        return "Close" if CLOSE.is_met(row) else "Rough" if ROUGH.is_met(row) else "Wrong"

    counts = pd.crosstab(pd.Series(map(grade, results)), pd.Series(row["status"] for row in results))
    counts = counts.reindex(index=["Close", "Rough", "Wrong"], columns=["pass", "warn", "fail"], fill_value=0)
    passed = [row for row in results if row["status"] == "pass"]

    def worst(name: str) -> list[str]:
        # A share of next to nothing says nothing.
        sizeable = [row for row in passed if row["expected"][name] >= 1]
        row = max(sizeable, key=lambda row: abs(row["found"][name] / row["expected"][name] - 1))
        found, expected = row["found"][name], row["expected"][name]
        return [name.title(), signed(100 * (found / expected - 1)), f"{found:.1f} for {expected:.1f}", row["name"]]

    tuned = (
        "the limits of the quality checks were set on these same variants. The lesion network was trained on the "
        "originals from ljubljana, catania and ms3seg."
    )
    return {
        "verdicts": Table(
            [f"{len(results)} variants", "Pass", "Warn", "Fail"],
            [[name, *map(str, row)] for name, row in counts.iterrows()],
            tuned,
            f"close means {CLOSE.text()}. Rough means {ROUGH.text()}. Anything further off is wrong.",
        ),
        "worst": Table(
            ["The largest error that passes", "Error", "In ml", "Variant"],
            [worst(name) for name in CLOSE.volumes],
            "as in the table above.",
            "errors are against the original's result, and not against raters. Volumes under 1 ml are left out.",
        ),
    }


def damage(results: list[dict]) -> Figures:
    def verdict(row: dict) -> str:
        return (
            f"`{row['status']}`"
            + {True: ", naming the damage", False: ", not naming the damage", None: ""}[row["named"]]
        )

    def largest(errors: dict[str, float]) -> str:
        return signed(max(errors.values(), key=abs), 0) if errors else "None"

    return {
        "verdicts": Table(
            ["Damage", "Head", "Verdict", "Largest error among the marked structures", "Among the others"],
            [
                [row["case"], row["head"], verdict(row), largest(row["marked"]), largest(row["unmarked"])]
                for row in results
            ],
            "the last eleven cases are held out, apart from their motion: the measure of ghosts was chosen on these "
            "heads. The checks were revised after some of the other cases, and their limits were set so that the "
            "undamaged scans of these heads pass.",
            "each is one scan, with simulated damage. An error is the change in the volume of one of the paper's 25 "
            "regions, against the undamaged scan. Alternating slices are levelled, and so should pass.",
        )
    }


def motion(results: dict) -> Figures:
    names = {
        "tilted": "Pitched 30 degrees, origin 1.2 m away, axes reordered, intensities rescaled",
        "header moved": "FLAIR's header moved by 10 degrees and 15 mm",
        "resampled": "FLAIR resampled after that motion",
        "slab": "FLAIR cut to an 80 mm slab",
    }
    return {
        "copies": Table(
            ["A copy of Ljubljana 26", "White matter", "Cortex", "Cerebellar cortex", "Thalamus", "Lesion mask"],
            [[names[name], *map(signed, changes)] for name, changes in results.items()],
            "Ljubljana 26 is a training scan of the lesion network.",
            "each is the change in volume of one scan, against its original's result. No limit is applied.",
        )
    }
