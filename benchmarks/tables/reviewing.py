"""The tables on the review of lesions."""

import numpy as np
import pandas as pd

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, by_person, headline

ACTIONS = ["reject", "accept", "add", "refused"]
WAYS = {
    "automatic": "No review",
    "listed": "Corrects the wrong entries of the list, and adds nothing",
    "correcting": "**Corrects those, and then adds missed lesions, the largest first**",
    "confirming": "Answers the first 20 entries, the right ones too, then adds, and then answers more",
}


def review(results: dict) -> Figures:
    rows = pd.DataFrame(results["rows"])
    rows["decisions"] = rows[ACTIONS].sum(axis=1)
    people = {way: by_person(rows[rows["way"] == way]) for way in WAYS}
    after, full = people["correcting"], rows[rows["way"] == "correcting"]
    hospitals = ", ".join(f"{name} {by_person(own)['lesion_f1'].mean():.2f}" for name, own in full.groupby("hospital"))
    return {
        "simulated": Table(
            ["Simulated reviewer, with at most 40 decisions a scan", "Decisions", "Lesion F1", "Dice"],
            [
                [
                    WAYS[way],
                    f"{own['decisions'].mean():.0f}",
                    *(f"{own[key].mean():.3f}" for key in ("lesion_f1", "dice")),
                ]
                for way, own in people.items()
            ],
            f"each of the {len(after)} patients is segmented by a network that never saw their hospital, as in "
            "the first table. The reviewer answers from the same masks that score the result.",
            f"in the bold row, F1 ranges from {after['lesion_f1'].min():.2f} to {after['lesion_f1'].max():.2f}, "
            f"and the mean has a standard error of {after['lesion_f1'].sem():.2f}. By hospital: {hospitals}. "
            f"{(full['decisions'] == 40).sum()} of the {len(full)} scans use all 40 decisions.",
        ),
        "speed": _speed(pd.DataFrame(results["times"]), results["list"]),
        "headline": headline(
            f"**Review:** in a simulation, a reviewer who knows the raters' masks raises lesion F1 to "
            f"{after['lesion_f1'].mean():.2f}, with {after['decisions'].mean():.0f} decisions a scan. "
            "People have not been tested."
        ),
    }


def _speed(times: pd.DataFrame, long: dict) -> Table:
    def cells(values: np.ndarray, scale: float = 1, unit: str = "s", digits: int = 1) -> list[str]:
        return [f"{scale * value:.{digits}f} {unit}" for value in (np.median(values), np.max(values))]

    listed = f"{long['scans']:,} scans with {long['decisions']:,} decisions"
    return Table(
        ["On 2 cores, which the browser shares", "Median", "Slowest"],
        [
            ["Opening a scan, until it is drawn", *cells(times["open"])],
            ["Stepping to the next lesion", *cells(np.concatenate(list(times["steps"])), 1000, "ms", 0)],
            ["Applying a scan's corrections, without redrawing its page", *cells(times["apply"])],
            [f"Listing {listed}, for the first time", f"{long['first']:.1f} s", ""],
            ["Listing them again", f"{long['again']:.1f} s", ""],
            ["Finding one of them", f"{long['find']:.2f} s", ""],
        ],
        f"nothing. These are the {len(times)} scans above, in Chromium without a GPU.",
        "the machine's speed drifts twofold. The long list is of links to one scan's files, on a local disk.",
    )
