"""The tables on speed and memory."""

import numpy as np

from benchmarks.manual import Table
from benchmarks.tables.cells import Figures, headline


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
        "headline": headline(
            f"**Speed:** {np.median(ours):.0f} s for a T1w and a FLAIR on {results['cores']} cores{device}{against}. "
            f"The first run takes {cases['ljubljana']['cold']['seconds']:.0f} s, as it compiles."
        ),
    }
