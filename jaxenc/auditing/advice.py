"""What the audit advises. It follows the sign of each effect, and is withheld where that is in doubt."""

from typing import Literal, NamedTuple

from jaxenc.auditing.diagnosis import SIGNS, Diagnosis
from jaxenc.wording.sentences import after, say

Advice = Literal["stop", "restrict", "redesign", "outreach", "treatment", "targeting", "none"]


class Remedy(NamedTuple):
    """What a gap calls for, as a code and in words."""

    advice: Advice
    sentence: str


def better_and_worse(found: Diagnosis) -> tuple[str, str]:
    """The two groups of the headline gap, the one that encouragement serves better first."""
    gap = found.gaps[0]
    return (gap.group, gap.versus) if found.study.sign * gap.total.value > 0 else (gap.versus, gap.group)


def _for_takeup(found: Diagnosis, better: str, worse: str) -> Remedy:
    study, lagging = found.study, found.signs[worse]
    if found.means[worse].responsiveness.value > found.means[better].responsiveness.value:
        return Remedy("none", say("responder-fares-worse"))
    if found.signs[better].encouraging != "helps":
        return Remedy("none", say("no-help-shown", study=study, better=better))
    if "helps" not in (lagging.treatment, lagging.encouraging):
        return Remedy("none", say("help-unknown", study=study, worse=worse))
    harms = lagging.encouraging == "harms"
    return Remedy("outreach", say("advise-outreach", study=study, worse=worse, harms=harms))


def remedy(found: Diagnosis) -> Remedy:
    """What the driver of the headline gap calls for, given whom encouraging and the treatment help."""
    study, signs, gap = found.study, found.signs, found.gaps[0]
    if gap.driver == "inconclusive":
        return Remedy("none", "")
    if put_off := [label for label in (gap.group, gap.versus) if signs[label].put_off]:
        if any(signs[label].treatment == "helps" for label in put_off):
            return Remedy("redesign", say("advise-redesign", study=study, put_off=put_off))
        return Remedy("none", say("outreach-not-the-cause", study=study, put_off=put_off))
    better, worse = better_and_worse(found)
    harmed = [label for label in (worse, better) if signs[label].treatment == "harms"]
    match gap.driver:
        case "takeup" if harmed:
            return Remedy("none", say("takeup-would-harm", study=study, harmed=harmed))
        case "takeup":
            return _for_takeup(found, better, worse)
        case "efficacy" if harmed:
            return Remedy("treatment", say("advise-other-treatment", study=study, harmed=harmed))
        case "efficacy" if signs[better].treatment == "helps":
            return Remedy("treatment", say("advise-better-treatment"))
        case "efficacy":
            return Remedy("none", say("no-remedy"))
    if "helps" in (signs[better].encouraging, signs[worse].encouraging):
        return Remedy("targeting", say("advise-targeting"))
    return Remedy("none", say("neither-helped", study=study))


def about_harm(found: Diagnosis) -> Advice:
    """Whether harm calls for stopping the encouragement, for keeping it from some groups, or for neither."""
    everywhere = found.overall.encouraging == "harms"
    if everywhere and not found.where("helps"):
        return "stop"
    return "restrict" if everywhere or found.where("harms") else "none"


def advice(found: Diagnosis) -> Advice:
    """The one piece of advice that matters most. Harm comes before any gap."""
    warned = about_harm(found)
    return remedy(found).advice if warned == "none" and found.gaps else warned


def effect_finding(found: Diagnosis) -> str:
    """Whether encouraging everyone helps, and whom it harms."""
    study, gain, sign = found.study, found.overall.gain, SIGNS[found.overall.encouraging]
    text = say("effect-of-encouraging", study=study, gain=gain, sign=sign, measured=gain.se >= 0)
    if about_harm(found) == "stop":
        return after(say("advise-stopping", groups=len(found.signs) > 1), text)
    if harmed := found.where("harms"):
        return after(
            say("advise-restricting", study=study, harmed=harmed, first=found.signs[harmed[0]]), text
        )
    return after(say("advise-only-for", study=study, helped=found.where("helps")), text) if sign < 0 else text
