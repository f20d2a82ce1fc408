"""Which findings and warnings a fit's figures call for."""

from collections.abc import Iterator

import pandas as pd

from jaxenc.learning.comparisons import Comparison
from jaxenc.learning.cross_validation import CrossValidation
from jaxenc.learning.methods.common import MethodResult
from jaxenc.learning.policy_names import BY_RISK, BY_TAKEUP, LEARNED, NO_MARGIN, RANDOM, SINGLE
from jaxenc.learning.procedure import Procedure
from jaxenc.wording.sentences import say


def findings(comparison: Comparison, arms: pd.DataFrame) -> Iterator[str]:
    """The most important first: whether targeting helps at all. ``arms`` is empty with two arms."""
    study, learned, better = comparison.study, comparison.figures[LEARNED], comparison.better_than
    shares = arms[arms["group"].isna()].set_index("arm")["share"] if len(arms) else None
    selective = 1e-4 < learned.encouraged.estimate < 1 - 1e-4 if shares is None else shares.max() < 1 - 1e-4
    if not selective:
        yield say("targeting-all-or-none", everyone=learned.encouraged.estimate > 0.5)
    elif comparison.uniform:
        yield say("targeting-is-a-lottery")
    else:
        yield say(
            "targeting-against-random", study=study, sign=better(RANDOM), gap=comparison.advantage[RANDOM]
        )
    yield say("policy-achieves", study=study, figures=learned, sign=better("nobody"))
    if shares is not None and learned.encouraged.estimate > 1e-4:
        given = [
            say("arm-share", arm=arm, share=share) for arm, share in shares.iloc[1:].items() if share >= 5e-4
        ]
        yield say("who-gets-which-arm", given=given)
    if (widest := learned.widest_gap(without=comparison.small_groups)) is not None:
        high, low, gap = widest
        rates = [learned.groups[label].takeup.estimate for label in (high, low)]
        yield say(
            "takeup-by-group", study=study, labels=widest, rates=rates, gap=gap, two=len(learned.groups) == 2
        )
    price, free = (
        comparison.price_of_fairness,
        comparison.without_parity.widest_gap(without=comparison.small_groups),
    )
    if price is not None and (free is not None or study.roles.treatment is None):
        yield say("price-of-fairness", study=study, gap=free and free[2], price=price)
        if (margin := comparison.loss(NO_MARGIN)).low > 0 and better(NO_MARGIN):
            yield say("price-of-caution", margin=margin)
    if selective:
        yield say(
            "against-current-practice",
            study=study,
            risk=better(BY_RISK),
            takeup=study.roles.treatment and better(BY_TAKEUP),
        )
    if "reference" in comparison.figures:
        yield say("against-reference", study=study, change=comparison.advantage["reference"])
    if (spent := comparison.allowance()) is not None:
        yield say("allowance-spent", study=study, allowed=spent[0], kept=spent[1].high <= spent[0])


def about_comparisons(comparison: Comparison) -> Iterator[str]:
    """Warn if the single rule falls far short of a lottery, or more value is lost than was allowed."""
    single, learned = (comparison.figures[name].encouraged.estimate for name in (SINGLE, LEARNED))
    if comparison.uniform and single < 0.8 * learned:
        yield say("single-rule-cannot-select")
    if (spent := comparison.allowance()) is not None and spent[1].low > spent[0]:
        yield say("allowance-exceeded", allowed=spent[0], loss=spent[1])


def about_procedure(
    asked: Procedure, used: Procedure, learned: MethodResult, validated: CrossValidation
) -> Iterator[str]:
    """Warn of each way in which the procedure had to depart from the one that was asked for."""
    if asked.denoise and not used.denoise:
        yield say("raw-scores-instead")
    if used.method != asked.method:
        yield say("other-method-instead", asked=asked.method, used=used.method)
    if learned.relaxed:
        yield say("localisation-dropped")
    if validated.failed:
        yield say("folds-missed-limits", failed=validated.failed, folds=used.data.crossfit.folds)
