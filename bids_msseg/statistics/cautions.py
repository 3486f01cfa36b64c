"""What a reader must know before trusting a comparison."""

from collections.abc import Iterator

from scipy import stats

from bids_msseg.statistics.design import Sample, covariate_columns, is_estimable, rank, residuals

# Shares of group membership that the covariates explain. At one half, a difference's variance is doubled.
CONFOUNDED = 0.5
UNBALANCED = 0.1
SMALL_GROUP = 10


def statistical_cautions(sample: Sample) -> list[str]:
    cautions = list(_small_samples(sample))
    for term, group in enumerate(sample.compared, start=-len(sample.compared)):
        cautions += _confounding(sample, group, term)
    return cautions


def _small_samples(sample: Sample) -> Iterator[str]:
    design = sample.design()
    sizes = {"the cohort": len(design)} if sample.groups is None else sample.groups.value_counts().to_dict()
    if not sample.testable:
        yield (
            f"The sample is too small to test anything: n = {len(design)} for a model of "
            f"{design.shape[1]} terms. Add participants, or name fewer --covariates."
        )
    elif small := [f"{name} has {size}" for name, size in sorted(sizes.items()) if size < SMALL_GROUP]:
        yield (
            f"The sample is small ({', '.join(small)}). With under {SMALL_GROUP} participants, only very large effects "
            "can be found, and one person can decide a result."
        )


def _confounding(sample: Sample, group: str, term: int) -> Iterator[str]:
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
        if share >= CONFOUNDED:
            yield (
                f"{name} is confounded with group: it explains {share:.0%} of who is in {between}. Their effects are "
                "hard to tell apart, so intervals are wide and a real difference may be hidden. Leave it out of "
                "--covariates to see their joint effect."
            )
        elif share >= max(UNBALANCED, chance):
            yield f"{between} differ in {name}. The joint model allows for that; Welch's test understates the effects."
    if sample.testable and not is_estimable(sample.design(), term):
        yield f"The covariates tell {between} apart completely, so no difference between them can be estimated."
    elif shares and max(shares.values())[0] < CONFOUNDED <= (together := explained(list(shares))[0]):
        yield f"Together the covariates are confounded with group: they explain {together:.0%} of who is in {between}."
