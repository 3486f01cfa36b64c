"""The demo's findings, and the pictures of simulated heads."""

from pathlib import Path

from benchmarks.manual import Picture, Table
from benchmarks.tables.cells import Figures, paragraph

_SHOWN = {
    "brain": "A simulated patient's structures, lesions and new lesions",
    "review": "The review page, with a lesion in three planes",
    "volumes": "The demo's differences in volume between patients and controls",
}
_EXAMPLES = {
    "good": "A good segmentation",
    "t1w": "Lesions from a T1w alone",
    "motion": "A scan with motion",
    "cut": "A scan that cuts off the cerebellum",
    "tumour": "A scan with a tumour",
}


def demo(results: dict) -> Figures:
    rows = [
        [
            row["measure"],
            row["planted"],
            row["found"] + (f", corrected p = {row['p']:.2g}" if row["p"] is not None else ""),
        ]
        for row in results["findings"]
    ]
    return {
        **{name: Picture(Path(results["pictures"][name]), text) for name, text in _SHOWN.items()},
        "findings": Table(
            ["", "Planted", "Found"],
            rows,
            "the simulation was designed with these results in view. Its scans are easier than real ones.",
            f"another processor gives slightly other numbers. The EDSS correlates with lesion load at "
            f"{results['edss_r']:.2f}.",
        ),
        "time": paragraph(
            f"The demo simulates {results['people']} people, segments them and compares the groups. From an empty "
            f"cache, that took {results['seconds'] / 60:.1f} minutes on {results['machine']}."
        ),
    }


def examples(results: dict) -> Figures:
    def caption(row: dict) -> str:
        said = f"It has {row['ml']:.1f} ml of lesion, for {results['planted_ml']:.1f} ml planted."
        # A reason's first sentence names the trouble.
        reason = f' "{row["reasons"][0].split(". ")[0].split(": ")[0]}."' if row["reasons"] else ""
        return paragraph(f"{said} Verdict: `{row['status']}`.{reason}")

    return {
        name: Picture(Path(row["picture"]), _EXAMPLES[name], caption(row)) for name, row in results["examples"].items()
    }
