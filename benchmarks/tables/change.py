"""The tables on change over time."""

import numpy as np

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, found_of, headline, signed

_REGISTRATION = "the registration's constants were chosen on oasis 1003 and 1004, the whole head and Catania 14"
_EVIDENCE = "the weighing of the evidence was chosen on the clinic patients, Catania 14 and the fainter planted lesions"


def atrophy(results: dict) -> Figures:
    rescans, turned, losses, head = (results[name] for name in ("rescan", "turned", "losses", "head"))
    pairs = {f"oasis {name}": own for name, own in rescans.items()}
    pairs |= {f"Turned head, {name}": own for name, own in turned.items()}
    brain = sorted(abs(each["brain"]) for each in rescans.values())
    region = np.mean([own["regions"] for own in rescans.values()])
    return {
        "rescans": Table(
            [
                "Scan and rescan",
                "Whole brain",
                "Its standard error",
                "Mean of 25 regions",
                "Of those, within two standard errors",
                "Worst lobe",
            ],
            [
                [
                    name,
                    signed(own["brain"], 2),
                    *(f"{own[key]:.2f}%" for key in ("brain_error", "regions")),
                    str(own["within_two_errors"]),
                    f"{own['worst_lobe']:.2f}%",
                ]
                for name, own in pairs.items()
            ],
            f"{_REGISTRATION}, and the daily variation on oasis. The other terms of the standard error were designed "
            "with these pairs in view, but none of their constants was fitted.",
            "the true change is zero. If the standard errors were right, about 24 of 25 would lie within two.",
        ),
        "turned": Table(
            [
                "Turned head",
                "Whole brain, as registered",
                "Of that, gradient distortion",
                "Of that, the skull's scale",
                "Mean of 25 regions, before and after both corrections",
            ],
            [
                [
                    name,
                    signed(own["raw_brain"], 2),
                    signed(own["raw_brain"] - own["skull"] - own["brain"], 2),
                    signed(own["skull"], 2),
                    f"{own['raw_regions']:.2f}%, {own['regions']:.2f}%",
                ]
                for name, own in turned.items()
            ],
            "the distortion's two strengths are fitted to these scans, as they are to any participant's.",
            "the true change is zero. This is one head on one scanner, in slices of 4.8 mm.",
        ),
        "losses": Table(
            ["Share of a planted loss that is measured", "Brain, 2%", "Thalamus, 5%"],
            [
                ["In oasis 1003's rescan", f"{losses['brain']:.2f}", f"{losses['thalamus']:.2f}"],
                [
                    "In a whole head, with fresh noise and motion",
                    f"{head['brain 1 12']:.2f}",
                    f"{head['thalamus 1 12']:.2f}",
                ],
                ["The same, planted with cubic interpolation", "", f"{head['thalamus 3 12']:.2f}"],
                [
                    "The same, if the shrinking fades out within 2 mm of the brain, and not 12",
                    f"{head['brain 1 2']:.2f}",
                    "",
                ],
            ],
            f"{_REGISTRATION}.",
            "1 is exact. Each figure is from one pair of scans.",
        ),
        "protocols": Table(
            ["A change that is no atrophy", "Change of the whole brain"],
            [
                ["oasis 1003's rescan is cut into 3 mm slices", signed(results["protocol"]["slices"], 2)],
                ["It gets another contrast curve", signed(results["protocol"]["curve"], 2)],
                ["The scanner magnifies a whole head by 1.5% in volume", signed(head["magnified"], 2)],
            ],
            f"{_REGISTRATION}.",
            "zero is exact. The first two are counted from the change in the unaltered pair.",
        ),
        "frozen": Table(
            [
                "Bias of `--freeze`",
                "In the changes: whole brain",
                "Mean of 25 regions",
                "In `volumes.tsv`: whole brain",
                "Mean of 25 regions",
            ],
            [
                [
                    f"oasis {name}",
                    *(
                        cell
                        for key in ("changes", "volumes")
                        for cell in (signed(own[key][0], 2), f"{own[key][1]:.2f}%")
                    ),
                ]
                for name, own in results["asymmetry"].items()
            ],
            f"{_REGISTRATION}.",
            "each pair was run in both orders, and the bias is the mean of the two changes. In a joint fit it is zero.",
        ),
        "headline": headline(
            f"**Atrophy:** with `--longitudinal`, the whole brain differs by {brain[0]:.1f} to {brain[-1]:.1f}% "
            f"between a scan and its rescan, and a structure by {region:.1f}%."
        ),
    }


def changes(results: dict) -> Figures:
    planted, clinic = results["planted"], results["clinic"]

    def row(name: str, found: dict) -> list[str]:
        clear = found.get("clear")
        cells = (
            found_of([sum(clear["found"]), clear["with_possible"]], [sum(clear["drawn"])] * 2) if clear else ["", ""]
        )
        sizes = found_of(found["found"], found["drawn"]) if any(found["drawn"]) else [""] * 3
        return [name, *sizes, *cells, str(found["false"]), str(found["possible"])]

    rows = [
        row(f"Planted in a noisy, moved copy of Ljubljana 07, at a FLAIR contrast of {contrast}", found)
        for contrast, found in planted.items()
        if contrast != "copies"
    ]
    rows.append(
        row(f"Nothing planted; the lesion load differs by {signed(planted['copies']['load'])}", planted["copies"])
    )
    rows += [row(f"Clinic {person}", found) for person, found in clinic.items()]
    hits, clear = (sum(sum(each["clear"][key]) for each in clinic.values()) for key in ("found", "drawn"))
    false = max(each["false"] for each in clinic.values())
    return {
        "lesions": Table(
            [
                "Changes that are found",
                "Under 30 mm³",
                "30 to 100",
                "Larger",
                "Clear ones",
                "With the possible changes",
                "False",
                "Possible changes listed",
            ],
            rows,
            f"Ljubljana 07 is a training scan of both networks. No clinic patient is, but {_EVIDENCE}. "
            "So no row is held out.",
            "a change counts as found when one of ours, of any kind, lies within 2 mm. Clear changes are those of the "
            "raters that have at least 14 mm³, and in which the FLAIR differs by at least 15%.",
        ),
        "catania": Table(
            [
                "Catania 14",
                "New lesions",
                "Of those, on no lesion of the raters",
                "Possible changes",
                "The raters' new lesions that are found",
                "With the possible changes",
                "Caution that the images differ",
            ],
            [
                [
                    f"Visit {visit}",
                    *(str(own[key]) for key in ("new", "false", "possible")),
                    *found_of([own["found"], own["with_possible"]], [own["raters_new"]] * 2),
                    "yes" if own["differ"] else "no",
                ]
                for visit, own in enumerate(results["catania"], start=2)
            ],
            f"this patient is a training scan of both networks, and {_EVIDENCE}.",
            "the raters drew each visit alone. One of their lesions is new if the visit before has none within 2 mm.",
        ),
        "five": Table(
            [
                "Visit added with `--freeze`",
                "Time, against the third visit's",
                "Earlier files",
                "Of those, altered",
                "Lesions that changed",
            ],
            [
                [
                    str(visit),
                    f"{own['seconds'] / results['five_visits'][2]['seconds']:.2f}",
                    *(str(own[key]) for key in ("files", "moved")),
                    "" if own["changed"] is None else str(own["changed"]),
                ]
                for visit, own in enumerate(results["five_visits"], start=1)
            ],
            "visits 1 and 2 are Clinic 03's. The others are noisy, moved copies of visit 2, in which nothing changes.",
            "each time is that of one whole run. The machine's speed drifts, so it may be off by a fifth.",
        ),
        "headline": headline(
            f"**New lesions:** in three patients' thick clinical slices, {hits} of the raters' {clear} clear changes "
            f"are found, with at most {false} false for a patient. Most faint changes are missed."
        ),
    }
