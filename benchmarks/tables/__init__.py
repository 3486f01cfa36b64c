"""From each group's results to its tables in the manual, and its headline in the README."""

from benchmarks.tables.anatomy import regions, structures, upgrade, ventricles
from benchmarks.tables.change import atrophy, changes
from benchmarks.tables.lesion_accuracy import contrast, healthy, lesions, paper, planted
from benchmarks.tables.reviewing import review
from benchmarks.tables.robustness import damage, motion, stress
from benchmarks.tables.simulated import demo, examples
from benchmarks.tables.timing import speed
from benchmarks.tables.trials import false_positives, kinds, large_study

__all__ = [
    "atrophy",
    "changes",
    "contrast",
    "damage",
    "demo",
    "examples",
    "false_positives",
    "healthy",
    "kinds",
    "large_study",
    "lesions",
    "motion",
    "paper",
    "planted",
    "regions",
    "review",
    "speed",
    "stress",
    "structures",
    "upgrade",
    "ventricles",
]
