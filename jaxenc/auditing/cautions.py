"""What a reader of the audit should be wary of, and what it assumes."""

import math
from collections.abc import Iterator

from jaxenc.auditing.decomposition import CONTRADICTION_LEVEL
from jaxenc.auditing.diagnosis import Diagnosis
from jaxenc.auditing.effects import STRONG_F, is_strong
from jaxenc.estimation.influence import everyone
from jaxenc.wording.sentences import say

NOTABLY_EXTRAPOLATED = 0.10


def cautions(found: Diagnosis) -> Iterator[str]:
    """Warnings of missing or wild outcomes, a weak first stage, poor overlap and contradicted assumptions."""
    study, means, instrument = found.study, found.means, found.effects.chosen == "instrument"
    unknown = [label for label, one in means.items() if math.isnan(one.score.se)]
    if study.rows_without_outcome and unknown:
        yield say("group-lacks-outcomes", study=study, unknown=unknown)
    if (gain := everyone(study).mean(found.effects.gain).winsorised) is not None:
        total = found.gaps[0].total.winsorised if found.gaps else None
        yield say("audit-without-wild-values", study=study, gain=gain, total=total)
    if weak := [label for label, one in means.items() if not is_strong(one.responsiveness)]:
        yield say("weak-first-stage", study=study, weak=weak, strong_f=STRONG_F, instrument=instrument)
    if direct := [label for label in weak if means[label].score.p_value < 0.001 / len(weak)]:
        yield say("other-route", study=study, direct=direct)
    if backward := [label for label, one in found.signs.items() if one.put_off]:
        yield say("takeup-lowered-in-group", study=study, backward=backward)
    shares = {label: one.extrapolated for label, one in means.items() if not (instrument and label in weak)}
    if thin := [label for label, share in shares.items() if share > NOTABLY_EXTRAPOLATED]:
        share = max(shares.values())
        yield say("efficacy-extrapolated", study=study, thin=thin, share=share, instrument=instrument)
    doubted = found.hausman["group"][found.hausman["p_value"] < CONTRADICTION_LEVEL].tolist()
    if doubted and not instrument:
        yield say("confounding-found", study=study, doubted=doubted)


def assumptions(found: Diagnosis) -> Iterator[str]:
    """What each figure rests on, beyond what every estimate from the study does."""
    yield say("assumes-nothing-of-choice")
    yield say("assumes-exclusion")
    if any(gap.borrowed for gap in found.gaps):
        yield say("assumes-unconfounded-ranking")
    yield say("reads-instrument") if found.effects.chosen == "instrument" else say("reads-unconfounded")
    if any(one.learner == "supplied" for one in found.effects.forecasts.values()):
        yield say("assumes-out-of-fold-effects")
    if found.study._has_costs:
        yield say("net-of-which-costs")
