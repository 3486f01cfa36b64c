"""The sample under analysis, and the design matrix of its groups and covariates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.api.types import is_numeric_dtype

from bids_msseg.statistics.linear import FEWEST_DEGREES, spare_degrees


@dataclass(frozen=True)
class Sample:
    """A row per participant, with no gaps in `covariates` or `groups`.

    Volumes are in mm3, and NaN where a scan does not show a structure reliably. A model takes one of `complete_parts`.
    """

    volumes: pd.DataFrame
    covariates: pd.DataFrame
    lesion_ml: pd.Series
    age: pd.Series
    groups: pd.Series | None = None
    reference: str | None = None
    more_pairs: tuple[tuple[str, str], ...] = ()
    against_reference: bool = True

    @cached_property
    def compared(self) -> list[str]:
        """The groups other than the reference."""
        return [] if self.groups is None else sorted(set(self.groups) - {self.reference})

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each group against the reference, and then the other pairs that were asked for and are present."""
        wanted = [
            *((group, str(self.reference)) for group in self.compared if self.against_reference),
            *self.more_pairs,
        ]
        return [pair for pair in dict.fromkeys(wanted) if set(pair) <= set(self.levels)]

    def among(self, people: pd.Index) -> "Sample":
        parts = {name: getattr(self, name) for name in ("volumes", "covariates", "lesion_ml", "age", "groups")}
        some = replace(self, **{name: part.loc[people] for name, part in parts.items() if part is not None})
        if some.groups is None or some.members(self.reference).any() or some.groups.empty:
            return some
        # Without the reference group, any other can stand at the model's origin, and only the named pairs are left.
        return replace(some, reference=some.groups.iloc[0], against_reference=False)

    def complete_parts(self) -> list["Sample"]:
        """The structures that are known for the same people, each set with those people alone."""
        parts = known_together(self.volumes.notna())
        return [replace(self, volumes=self.volumes[names]).among(people) for people, names in parts]

    @property
    def levels(self) -> list[str]:
        """Every group, the reference first. Without groups, the whole sample is one."""
        return ["All"] if self.reference is None else [self.reference, *self.compared]

    @cached_property
    def testable(self) -> bool:
        """Whether there are enough participants beyond the joint model's terms."""
        return spare_degrees(self.design()) >= FEWEST_DEGREES

    def members(self, group: str | None) -> np.ndarray:
        return np.ones(len(self.volumes), bool) if self.groups is None else (self.groups == group).to_numpy(bool)

    def group_columns(self) -> Float[np.ndarray, "n compared"]:
        members = [self.members(group) for group in self.compared]
        return np.array(members, float).reshape(len(members), len(self.volumes)).T

    def design(self) -> Float[np.ndarray, "n terms"]:
        """The intercept, the covariates, and last a column for each compared group."""
        return np.column_stack([covariate_columns(self.covariates), self.group_columns()])

    def contrast(self, group: str, against: str | None) -> Float[np.ndarray, " terms"]:
        """The combination of the design's coefficients that is the difference between two groups."""
        signs = [(name == group) - (name == against) for name in self.compared]
        return np.concatenate([np.zeros(covariate_columns(self.covariates).shape[1]), signs])

    def group_numbers(self) -> Int[np.ndarray, " n"]:
        """Each person's place among the `levels`."""
        return (self.group_columns() @ np.arange(1, len(self.levels))).astype(int)


def known_together(known: pd.DataFrame) -> list[tuple[pd.Index, list[str]]]:
    """The columns that are true for the same people, with those people. Such measures can share one design."""
    sets: dict[bytes, list[str]] = {}
    for name in known.columns[known.any()]:
        sets.setdefault(known[name].to_numpy().tobytes(), []).append(name)
    return [(known.index[known[names[0]]], names) for names in sets.values()]


def covariate_columns(covariates: pd.DataFrame) -> Float[np.ndarray, "n terms"]:
    """An intercept, each number standardised, and an indicator for each category but the first."""
    columns = [np.ones(len(covariates))]
    for _, values in covariates.items():
        if is_numeric_dtype(values):
            numbers = values.to_numpy(float)
            columns.append((numbers - numbers.mean()) / (numbers.std() or 1))
        else:
            columns += [(values == level).to_numpy(float) for level in sorted(set(values))[1:]]
    return np.column_stack(columns)
