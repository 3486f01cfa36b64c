"""The tables on speed and memory."""

import numpy as np

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, headline


def _compared(name: str, cache: str, theirs: list[float], ours: list[float]) -> list[str]:
    listed = (", ".join(f"{seconds:.1f}" for seconds in own) for own in (theirs, ours))
    ratio = np.mean(theirs) / np.mean(ours)
    return [name, {"cold": "empty"}.get(cache, cache), *listed, f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"]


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
            *(f"{share:.0%}" for share in case["host"]),
        ]
        for name, case in cases.items()
    ]
    rows.append(
        [
            "Ten oasis scans in one run",
            "",
            f"{cohort['seconds']:.0f} s, with the cores {cohort['busy']:.0%} busy",
            *[""] * 4,
        ]
    )
    stages = [
        [stage, *(f"{run['stages'].get(stage, 0):.1f}" for run in warm.values())]
        for stage in dict.fromkeys(stage for run in warm.values() for stage in run["stages"])
    ]
    stages.append(["the rest", *(f"{run['seconds'] - sum(run['stages'].values()):.1f}" for run in warm.values())])
    in_turns = [_compared("With JAX's own cache in place of ours", "warm", jax, ours)]
    if release := results.get("release"):
        for state in ("warm", "cold"):
            theirs, own = ([turn[state][name]["seconds"] for turn in release["turns"]] for name in ("release", "ours"))
            in_turns.append(_compared(f"Release {release['version']}", state, theirs, own))
    against = ""
    if peer := results.get("samseg"):
        around = {state: [run[state]["seconds"] for run in peer["ours"]] for state in ("warm", "cold")}
        in_turns += [_compared("SAMSEG 0.4a0", state, [peer["samseg"]], own) for state, own in around.items()]
        against = f", {peer['samseg'] / np.mean(around['warm']):.0f} times faster than SAMSEG"
    return {
        "cases": Table(
            [
                "Case",
                "Warm cache",
                "Empty cache",
                "Peak memory, warm and empty",
                "Host code",
                "Host code for files and the report",
                "Host code within the segmentation",
            ],
            rows,
            tuned,
            f"each was timed once, on {machine}. A virtual machine's speed can drift twofold within an hour.",
        ),
        "stages": Table(["Stage, warm (s)", *cases], stages, "as in the table above.", "as in the table above."),
        "in-turns": Table(
            ["Ljubljana 26, timed in turns with", "Cache", "Its times (s)", "Ours (s)", "Ratio of the means"],
            in_turns,
            "as in the table above.",
            "every run is listed, since the machine's speed drifts."
            + " SAMSEG ran once, between runs of ours." * bool(peer),
        ),
        "headline": headline(
            f"**Speed:** {np.median(ours):.0f} s for a T1w and a FLAIR on {results['cores']} cores{device}{against}. "
            f"The first run takes {cases['ljubljana']['cold']['seconds']:.0f} s, as it compiles."
        ),
    }
