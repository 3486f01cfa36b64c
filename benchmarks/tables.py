"""From each group's results to its tables in the manual, and its headline in the README."""

import math
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.manual import Table

Figures = dict[str, Table | str]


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


def _headline(text: str) -> str:
    return textwrap.fill(f"- {text}", 120, subsequent_indent="  ")


def _by_person(rows: pd.DataFrame) -> pd.DataFrame:
    """Several scans of one person count once."""
    return rows.groupby("person").mean(numeric_only=True)


def _dice_f1(rows: pd.DataFrame) -> str:
    means = _by_person(rows).mean()
    return f"{means['dice']:.3f} / {means['lesion_f1']:.3f}"


def _of(found: Iterable[int], drawn: Iterable[int]) -> list[str]:
    return [f"{hits} of {count}" for hits, count in zip(found, drawn, strict=True)]


def _signed(value: float, digits: int = 1) -> str:
    return f"{value:+z.{digits}f}%"


def lesions(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    full = rows[rows["contrasts"] == "all"]
    paper, refined, shipped = (full[full["model"] == model] for model in ("paper", "refined", "shipped"))
    people = _by_person(refined)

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
                [f"`{name}`", *_of(np.sum(list(part["found"]), axis=0), np.sum(list(part["drawn"]), axis=0))]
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
        "headline": _headline(
            f"**Lesions:** Dice {people['dice'].mean():.2f} and lesion F1 {people['lesion_f1'].mean():.2f} on "
            f"{len(people)} patients, each from a hospital that was left out of training. The paper's model has "
            f"{_by_person(paper)['dice'].mean():.2f} and {_by_person(paper)['lesion_f1'].mean():.2f}. Most of these "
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
    means = (people := _by_person(rows)).mean()

    def scores(name: str) -> str:
        return f"{means[f'{name}_dice']:.3f} / {means[f'{name}_f1']:.3f}"

    agreement = [
        [f"Structure Dice against SAMSEG's, {hospital}", f"{_by_person(part)['agreement'].mean():.2f}", ""]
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


def structures(results: dict) -> Figures:
    rows, correlations = pd.DataFrame(results["rows"]), pd.Series(results["correlations"]).sort_values()
    people, with_samseg = _by_person(rows), rows.dropna(subset="samseg_dice")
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
                    "The 25 regions of two scans and their rescans, fitted apart",
                    "Differ by " + " and ".join(f"{each:.2f}%" for each in rows["rescan_percent"].dropna()),
                ],
            ],
            "nothing was trained on oasis, but the treatment of CSF and the fit's schedule were judged on these scans.",
            f"people range from Dice {people['dice'].min():.2f} to {people['dice'].max():.2f}. A correlation from "
            f"{len(people)} people is very uncertain.",
        ),
        "headline": _headline(
            f"**Structures:** Dice {people['dice'].mean():.2f} against raters' labels on {len(people)} people, with 68 "
            "cortical parcels and MNI space besides."
        ),
    }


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
        return [name.title(), _signed(100 * (found / expected - 1)), f"{found:.1f} for {expected:.1f}", row["name"]]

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


def damage(results: list[dict]) -> Figures:
    def verdict(row: dict) -> str:
        return f"`{row['status']}`" + {True: ", and names it", False: ", and does not name it", None: ""}[row["named"]]

    def largest(errors: dict[str, float]) -> str:
        return _signed(max(errors.values(), key=abs), 0) if errors else "None"

    return {
        "verdicts": Table(
            ["Damage", "Head", "Verdict", "Largest error among the marked structures", "Among the others"],
            [
                [row["case"], row["head"], verdict(row), largest(row["marked"]), largest(row["unmarked"])]
                for row in results
            ],
            "the limits were set on other heads with other damage, and on the undamaged scans of all these heads but "
            "Mindboggle 02. The test for wrap-around was revised after it had missed the first of its cases here.",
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
            [[names[name], *map(_signed, changes)] for name, changes in results.items()],
            "Ljubljana 26 is a training scan of the lesion network.",
            "each is the change in volume of one scan, against its original's result. No limit is applied.",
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


def longitudinal(results: dict) -> Figures:
    rescans, losses, head, protocol = (results[name] for name in ("rescan", "atrophy", "head", "protocol"))
    tuned = "the method's constants, the daily variation among them, were chosen on these same scans."

    def changes(name: str, found: dict, clear: str = "") -> list[str]:
        return [name, *_of(found["found"], found["drawn"]), clear, str(found["false"])]

    rows = [
        changes(f"Planted in a noisy, moved copy of Ljubljana 07, at a FLAIR contrast of {contrast}", found)
        for contrast, found in results["planted"].items()
        if contrast != "copies"
    ]
    rows.append(["Such a copy with nothing planted", "", "", "", "", str(results["planted"]["copies"]["false"])])
    for person, found in results["clinic"].items():
        name = f"Clinic {person}" + ", where a session fails its checks and nothing is compared" * (
            not found["compared"]
        )
        rows.append(changes(name, found, f"{sum(found['clear']['found'])} of {sum(found['clear']['drawn'])}"))
    brain = sorted(abs(each["brain"]) for each in rescans.values())
    region = np.mean([own["regions"] for own in rescans.values()])
    hits, drawn = (sum(sum(each[key]) for each in results["clinic"].values()) for key in ("found", "drawn"))
    return {
        "rescans": Table(
            [
                "Scan and rescan",
                "Whole brain",
                "Mean of 25 regions",
                "Of those, within two standard errors",
                "Worst lobe",
            ],
            [
                [
                    f"oasis {person}",
                    _signed(own["brain"], 2),
                    f"{own['regions']:.2f}%",
                    str(own["within_two_errors"]),
                    f"{own['worst_lobe']:.2f}%",
                ]
                for person, own in rescans.items()
            ],
            tuned,
            "the true change is zero. If the standard errors were right, about 24 of 25 would lie within two.",
        ),
        "losses": Table(
            ["Share of a planted loss that is measured", "Brain, 2%", "Thalamus, 5%"],
            [
                ["In oasis 1003's rescan", f"{losses['brain']:.2f}", f"{losses['thalamus']:.2f}"],
                [
                    "In a whole head, with fresh noise and motion",
                    f"{head['brain 12']:.2f}",
                    f"{head['thalamus 12']:.2f}",
                ],
                ["The same, if the planted warp ends 2 mm outside the brain, and not 12", f"{head['brain 2']:.2f}", ""],
            ],
            tuned,
            "1 is exact. Each figure is from one pair of scans.",
        ),
        "protocols": Table(
            ["A change that is no atrophy", "Change of the whole brain"],
            [
                ["oasis 1003's rescan is cut into 3 mm slices", _signed(protocol["slices"], 2)],
                ["It gets another contrast curve", _signed(protocol["curve"], 2)],
                ["The scanner magnifies a whole head by 1.5% in volume", _signed(head["magnified"], 2)],
            ],
            tuned,
            "zero is exact. The first two are counted from the change in the unaltered pair.",
        ),
        "lesions": Table(
            ["Changes in lesions that are found", "Under 30 mm³", "30 to 100", "Larger", "Clear ones", "False"],
            rows,
            "Ljubljana 07 is a training scan of both networks. No clinic patient was trained on, but the rules for a "
            "credible change were judged on 01 and 03.",
            "a change counts as found when one of ours, of any kind, lies within 2 mm. Clear changes are those of the "
            "raters that have at least 14 mm³, and in which the FLAIR differs by at least 15%.",
        ),
        "catania": Table(
            [
                "Catania 14",
                "Dice of the change map",
                "Dice of the masks' difference",
                "New lesions",
                "The raters' new lesions",
            ],
            [
                [
                    f"Visit {visit}",
                    f"{own['map_dice']:.2f}",
                    f"{own['masks_dice']:.2f}",
                    str(own["new"]),
                    str(own["raters_new"]),
                ]
                for visit, own in enumerate(results["catania"], start=2)
            ],
            "this patient is a training scan of both networks.",
            "Dice is with the difference between the raters' masks, which they drew for each visit. One of their "
            "lesions is new if the visit before has none within 2 mm.",
        ),
        "headline": _headline(
            f"**Change over time:** with `--longitudinal`, the whole brain differs by {brain[0]:.1f} to "
            f"{brain[-1]:.1f}% between a scan and its rescan, and a structure by {region:.1f}%. "
            f"In thick clinical slices, only {hits} of the raters' {drawn} changes in lesions are found."
        ),
    }


def speed(results: dict) -> Figures:
    cases = {name: results[name] for name in ("ljubljana", "head", "upsampled")}
    warm = {name: case["warm"] for name, case in cases.items()}
    ours, jax = (np.array(results["caches"][name]) for name in ("ours", "jax"))
    cohort, device = results["oasis"]["cold"], "" if results["device"] == "cpu" else ", with a GPU"
    machine = f"{results['cores']} cores of an {results['processor']}{device}"
    tuned = "Ljubljana 26 and the head, on which the code was profiled."
    rows = [
        [
            name,
            *(f"{case[state]['seconds']:.1f} s" for state in ("warm", "cold")),
            f"{case['warm']['memory']:.1f} and {case['cold']['memory']:.1f} GB",
            f"{case['host']:.0%}",
        ]
        for name, case in cases.items()
    ]
    rows.append(
        [
            "Ten oasis scans in one run",
            "",
            f"{cohort['seconds']:.0f} s, with the cores {cohort['busy']:.0%} busy",
            "",
            "",
        ]
    )
    stages = [
        [stage, *(f"{run['stages'].get(stage, 0):.1f}" for run in warm.values())]
        for stage in dict.fromkeys(stage for run in warm.values() for stage in run["stages"])
    ]
    stages.append(["the rest", *(f"{run['seconds'] - sum(run['stages'].values()):.1f}" for run in warm.values())])
    in_turns = [
        [
            "With JAX's own cache in place of ours",
            f"{np.median(jax):.1f} s",
            f"{np.median(ours):.1f} s",
            f"{np.median(jax / ours):.2f}",
        ]
    ]
    against = ""
    if peer := results.get("samseg"):
        ratio = peer["samseg"] / np.mean(peer["ours"])
        in_turns.append(["SAMSEG 0.4a0", f"{peer['samseg']:.0f} s", f"{np.mean(peer['ours']):.1f} s", f"{ratio:.0f}"])
        against = f", {ratio:.0f} times faster than SAMSEG"
    return {
        "cases": Table(
            ["Case", "Warm cache", "Empty cache", "Peak memory, warm and empty", "Host code"],
            rows,
            tuned,
            f"each was timed once, on {machine}. A virtual machine's speed can drift twofold within an hour.",
        ),
        "stages": Table(["Stage, warm (s)", *cases], stages, "as in the table above.", "as in the table above."),
        "in-turns": Table(
            ["Ljubljana 26, timed in turns", "That", "bids-msseg, warm", "Ratio"],
            in_turns,
            "as in the table above.",
            f"the caches took {len(ours)} turns each, with ratios of {min(jax / ours):.2f} to {max(jax / ours):.2f}."
            + " SAMSEG ran once, between two runs of ours." * bool(peer),
        ),
        "headline": _headline(
            f"**Speed:** {np.median(ours):.0f} s for a T1w and a FLAIR on {results['cores']} cores{device}{against}. "
            f"The first run takes {cases['ljubljana']['cold']['seconds']:.0f} s, as it compiles."
        ),
    }
