"""The tables on the endpoints of a trial, and on the group level."""

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures


def false_positives(results: list[dict]) -> Figures:
    def row(title: str, text: str) -> list[str]:
        return [title, *(text.format(**setting) for setting in results)]

    return {
        "level": Table(
            row("Controls and patients", "{controls} and {patients}"),
            [
                row("*Patients' scatter over controls'; sites*", "*{scatter:g}; {sites}*"),
                row("*Dispersion of counts in each*", "*{dispersions[0]:g} and {dispersions[1]:g}*"),
                *([test, *(f"{own['percent'][test]:.1f}%" for own in results)] for test in results[0]["percent"]),
            ],
            "the tests were chosen on simulations of this kind. Each column is 2,000 studies, adjusted for age, sex, "
            "intracranial volume and site. Follow-up varies tenfold, and is longer in patients.",
            "each percentage has a standard error of 0.5.",
        )
    }


def large_study(results: dict) -> Figures:
    cells = f"{results['seconds']:.0f} s", f"{results['gb']:.1f} GB", f"{results['report_mb']:.0f} MB"
    return {
        "group": Table(
            ["The group level", "Time", "Peak memory", "Report"],
            [[f"{results['participants']:,} participants with three visits, two scores and 20 sites", *cells]],
            "this study, on which the code was profiled. Each participant is a copy of Catania 14, with noise.",
            "timed once on 2 cores, whose speed drifts twofold. The images are links to one participant's, so a real "
            "study adds the time that its disk needs to read 0.8 MB and open 30 files for each scan.",
        )
    }


def kinds(results: dict) -> Figures:
    def of(row: dict, *pairs: tuple[str, str]) -> list[str]:
        return [f"{row[part]} of {row[whole]}" for part, whole in pairs]

    first, slowest = results["enhancement"][0], max(row["seconds"] for row in results["found"])
    return {
        "enhancement": Table(
            [
                *("The post-contrast image", "Raters' lesions counted", "Counted or listed as possible"),
                *("Found, given the raters' outlines", "Small ones found", "Small ones falsely enhancing"),
                "Called enhancing with nothing planted",
            ],
            [
                [
                    row["later"],
                    *of(row, ("counted", "raters"), ("listed", "raters"), ("found_if_outlined", "raters")),
                    *of(row, ("small_found", "small"), ("small_false", "small")),
                    f"{row['unchanged'][0]} of {row['ours']}, and {row['unchanged'][1]} possible",
                ]
                for row in results["enhancement"]
            ],
            "this scan, the only one at hand with a post-contrast image. The rule was designed on it, and the lesion "
            "network was trained on it.",
            f"{first['raters'] - first['segmented']} of the raters' {first['raters']} lesions are not in the mask, and "
            "so cannot be counted. Planted enhancement is even and has sharp edges, which real enhancement has not.",
        ),
        "planted-holes": Table(
            ["Planted T1 ratio", "Median `t1_ratio`", "Called a black hole"],
            [[f"{row['planted']:.2f}", f"{row['ratio']:.2f}", *of(row, ("holes", "of"))] for row in results["holes"]],
            "nothing. These are the small lesions above, given their outlines.",
            f"the cortex of this scan is at {results['found'][0]['cortex']:.2f}.",
        ),
        "sequences": Table(
            ["Scan", "Slices", "Cortex over white matter", "Mean `t1_ratio`", "Lesion load", "Black holes"],
            [
                [
                    *(row["person"].capitalize(), f"{row['slice_mm']:.1f} mm", f"{row['cortex']:.2f}"),
                    *(f"{row['ratio']:.2f}", f"{row['ml']:.1f} ml", f"{row['hole_ml']:.1f} ml"),
                ]
                for row in results["found"]
            ],
            "the lesion network was trained on these scans.",
            "these are three different patients, so their disease differs as well as their sequence. Ratios are "
            "weighted by volume. The post-contrast image is not used here.",
        ),
        "speed": Table(
            ["Added to a scan", "Time"],
            [
                ["With a post-contrast T1w (Ljubljana 26)", f"{results['seconds']:.1f} s"],
                ["Without one, the slowest of the three scans", f"{slowest:.1f} s"],
            ],
            "Ljubljana 26, on which the code was profiled.",
            "the median of three turns on 2 cores, whose speed drifts twofold. Drawing the report is not included.",
        ),
    }
