"""The two-arm study whose gap the audit takes apart, when the study itself has more."""

import numpy as np

from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say


def is_simple(study: Study) -> bool:
    """Whether it has two arms that are open to all, one line of groups, and costs that are single numbers."""
    return not (
        study._several_arms or study.eligible is not None or study.group.ndim > 1 or study._costs_vary
    )


def pooled(study: Study) -> tuple[Study, list[str]]:
    """The study of any encouragement against none, among those who can get one, and what to say of that.

    Costs that vary are replaced by their means, and group columns that were apart are combined.
    """
    if is_simple(study):
        return study, []
    roles, given, encouraged = study.roles, with_control(study._assigned), study.encouraged * study.weights
    name, chance = f"any {roles.encouragement}", f"chance of any {roles.encouragement}"
    frame = study.table.assign(**{name: study.encouraged})
    costs = {
        "treatment_cost": (given * study.treatment_cost).sum(axis=0),
        "encouragement_cost": any_arm(study._assigned * study.encouragement_cost),
    }
    settings = study.settings()
    settings = {key: settings.get(key, value) for key, value in study._given.items()}
    settings |= {key: float(np.average(cost, weights=encouraged)) for key, cost in costs.items()}
    settings |= {"encouragement": name, "control": None, "doses": (), "eligible": None, "where": None}
    settings["yes"] = {
        key: value
        for key, value in (settings["yes"] or {}).items()
        if study._table.find(key) != roles.encouragement
    }
    settings["covariates"] = [*roles.covariates, *roles.eligibility]
    settings["parity"] = "combinations"
    if roles.treatment == roles.encouragement:
        settings["treatment"] = name
    if study.propensity is not None:
        frame[chance], settings["propensity"] = any_arm(study.propensity).clip(0, 1), chance
    able = np.ones(study.rows, bool) if study.eligible is None else any_arm(study.eligible) > 0
    note = say(
        "gap-of-pooled-arms",
        study=study,
        left_out=int((~able).sum()),
        varied=study._costs_vary,
        apart=study.group.ndim > 1,
    )
    return Study(frame[able], **settings)._with(warnings=()), [note]
