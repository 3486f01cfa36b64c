"""What a reader must know before trusting a comparison."""

from collections.abc import Iterator

from scipy import stats

from bids_msseg.statistics.design import Sample, covariate_columns
from bids_msseg.statistics.findings import Findings
from bids_msseg.statistics.linear import FEWEST_DEGREES, is_estimable, rank, residuals
from bids_msseg.words import counted

# Shares of group membership that the covariates explain. At one half, a difference's variance is doubled.
CONFOUNDED = 0.5
UNBALANCED = 0.1
SMALL_GROUP = 10


def statistical_cautions(sample: Sample) -> list[str]:
    cautions = list(_small_samples(sample))
    for group in sample.compared:
        cautions += _confounding(sample, group)
    return cautions


def finding_cautions(findings: Findings, followed: bool) -> Iterator[str]:
    sample = findings.sample
    if followed and sample.compared and findings.rates.empty:
        yield "Atrophy rates are not compared: that needs two timed sessions of people in two groups."
    for first, second in set(sample.more_pairs) - set(sample.pairs):
        yield f"{first} and {second} are not compared, as no one in one of them is analysed."
    for name, score in findings.scores.items():
        if sample.groups is not None and len(groups := sample.groups[score.notna()].unique()) > 1:
            yield f"Associations with {name} pool {', '.join(groups)}, and may only reflect how those differ."
    for name, site in findings.sites.items():
        if name != getattr(sample.groups, "name", None) and not sample.covariates.columns.isin(findings.sites).any():
            yield f"The scans come from {site.nunique()} values of {name}, which is not among the --covariates."


def _small_samples(sample: Sample) -> Iterator[str]:
    design = sample.design()
    sizes = {"the cohort": len(design)} if sample.groups is None else sample.groups.value_counts().to_dict()
    if not sample.testable:
        yield (
            f"The sample is too small to test anything: n = {len(design)} for a model of "
            f"{counted(rank(design), 'term')}, which needs {FEWEST_DEGREES} more participants than terms. "
            "Add participants, or name fewer --covariates."
        )
    elif small := [f"{name} has {size}" for name, size in sorted(sizes.items()) if size < SMALL_GROUP]:
        yield (
            f"The sample is small ({', '.join(small)}). With under {SMALL_GROUP} participants, only very large effects "
            "can be found, and one person can decide a result."
        )


def _confounding(sample: Sample, group: str) -> Iterator[str]:
    pair = sample.members(group) | sample.members(sample.reference)
    member = sample.members(group)[pair, None].astype(float)
    between = f"{group} and {sample.reference}"

    def explained(names: list[str]) -> tuple[float, float]:
        """The share of membership that the named covariates explain, and the share that chance rarely exceeds."""
        design = covariate_columns(sample.covariates.loc[pair, names])
        terms, spare = rank(design) - 1, pair.sum() - rank(design)
        chance = stats.beta.ppf(0.95, terms / 2, spare / 2) if terms and spare else 1.0
        return 1 - residuals(member, design).var() / member.var(), chance

    shares = {name: explained([name]) for name in sample.covariates}
    for name, (share, chance) in shares.items():
        said = "intracranial volume (icv)" if name == "icv" else name
        if share >= CONFOUNDED:
            yield (
                f"{said} is confounded with group: it explains {share:.0%} of who is in {between}. Their effects are "
                "hard to tell apart, so intervals are wide and a real difference may be hidden. Leave it out of "
                "--covariates to see their joint effect."
            )
        elif share >= max(UNBALANCED, chance):
            yield f"{between} differ in {said}. The joint model allows for that; Welch's test understates the effects."
    if sample.testable and not is_estimable(sample.design(), sample.contrast(group, sample.reference)):
        yield f"The covariates tell {between} apart completely, so no difference between them can be estimated."
    elif shares and max(shares.values())[0] < CONFOUNDED <= (together := explained(list(shares))[0]):
        yield f"Together the covariates are confounded with group: they explain {together:.0%} of who is in {between}."
