"""The order of weight among warnings, by their codes."""

from collections.abc import Iterable

from jaxenc.wording.sentences import codes

MAY_BE_WRONG = (
    *("takeup-lowered", "covariate-leaks", "policy-tracks-the-draw", "trained-on-these-rows"),
    "effects-not-refitted",
    *("ranges-too-narrow", "propensity-contradicted", "covariate-determines-arm", "covariate-nearly-copies"),
    *("constant-column", "gain-not-identified", "gain-needs-overlap", "confounding-found", "other-route"),
    *("assumptions-conflict", "uneven-blanks", "missing-code", "wild-value", "gain-without-wild-values"),
    *("audit-without-wild-values", "change-without-wild-values", "direct-intervals", "takeup-extrapolated"),
)
LIMIT_IN_DOUBT = (
    *(
        "limit-broken-on-held-out-rows",
        "limit-broken-on-population",
        "allowance-exceeded",
        "no-limit-vouched",
    ),
    *("limit-not-vouched", "worst-case-limit-not-vouched", "limit-not-applied", "group-not-steered"),
    *("limit-on-few-units", "limit-without-margin", "raw-scores-instead", "policy-differs-from-folds"),
)
HOUSEKEEPING = (
    *(
        "propensities-clipped",
        "arm-propensities-clipped",
        "localisation-dropped",
        "single-rule-cannot-select",
    ),
    *("levels-merged", "classifier-for-a-number", "learner-calibrated", "blank-column", "leading-zeros"),
    *("na-read-as-missing", "blank-treatment-filled", "decimal-mark-inferred", "date-order-inferred"),
    *("encoding-inferred", "comments-left-out", "titles-left-out", "footer-left-out", "rows-left-out"),
    *("score-in-buckets", "covariates-extended", "full-compliance", "rows-filtered", "headers-left-out"),
)
ORDER = (*MAY_BE_WRONG, *LIMIT_IN_DOUBT, None, *HOUSEKEEPING)
"""Any code that is not listed takes the place of None: it makes the figures less sure."""


def by_weight(warnings: Iterable[str]) -> list[str]:
    """The distinct warnings, the weightiest first."""
    distinct = list(dict.fromkeys(warnings))
    places = [ORDER.index(code if code in ORDER else None) for code in codes(distinct)]
    return [warning for _, warning in sorted(zip(places, distinct, strict=True), key=lambda pair: pair[0])]
