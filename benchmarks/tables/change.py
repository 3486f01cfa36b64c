"""The tables on change over time."""

import numpy as np

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, found_of, headline, signed


def longitudinal(results: dict) -> Figures:
    rescans, losses, head, protocol = (results[name] for name in ("rescan", "atrophy", "head", "protocol"))
    tuned = "the method's constants, the daily variation among them, were chosen on these same scans."

    def changes(name: str, found: dict, clear: str = "") -> list[str]:
        return [name, *found_of(found["found"], found["drawn"]), clear, str(found["false"])]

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
                    signed(own["brain"], 2),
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
                ["oasis 1003's rescan is cut into 3 mm slices", signed(protocol["slices"], 2)],
                ["It gets another contrast curve", signed(protocol["curve"], 2)],
                ["The scanner magnifies a whole head by 1.5% in volume", signed(head["magnified"], 2)],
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
        "headline": headline(
            f"**Change over time:** with `--longitudinal`, the whole brain differs by {brain[0]:.1f} to "
            f"{brain[-1]:.1f}% between a scan and its rescan, and a structure by {region:.1f}%. "
            f"In thick clinical slices, only {hits} of the raters' {drawn} changes in lesions are found."
        ),
    }
