"""How a study's arms were assigned: the propensity of every arm, and who lacks which."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxenc.estimation.arms import with_control, without_control
from jaxenc.estimation.glm import clip_bounds
from jaxenc.estimation.learners import Learner, Task
from jaxenc.estimation.nuisance import Nuisance
from jaxenc.estimation.overlap import OverlapViolations
from jaxenc.estimation.propensity import Assignment, assignment
from jaxenc.study.rows import crossed
from jaxenc.study.study import Study
from jaxenc.wording.sentences import after, say


@dataclass(frozen=True, eq=False)
class ArmAssignments:
    """Two arms need one ``Assignment``. More get one each, against the rest, which are then normalised."""

    by_arm: list[Assignment]
    possible: np.ndarray | None  # [arms, n] False where the study never gave an arm to the ineligible
    unseen: OverlapViolations
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, study: Study, nuisance: Nuisance, supplied: np.ndarray | None, split: np.ndarray, seed: int
    ) -> "ArmAssignments":
        """Find each arm's propensity and check it. ``supplied`` is the user's own."""
        several, eligible, possible, strata = study._several_arms, study.eligible, None, study.strata
        if eligible is not None:
            eligible = with_control(eligible, True)
            possible = eligible | (with_control(study._assigned) * ~eligible).any(axis=1, keepdims=True)
            if study.propensity is None and supplied is None and not possible.all():
                # Those who could get different arms were in effect randomised apart.
                strata = crossed([*([] if strata is None else [strata]), *possible.astype(int)])

        def one(arm: int) -> Assignment:
            stated, own = (
                None if line is None else with_control(line)[arm] for line in (study.propensity, supplied)
            )
            weights = study.weights * (1 if possible is None else possible[arm])
            view: Any = study._one_arm(arm, propensity=stated, strata=strata, weights=weights)
            bounds = clip_bounds(view.encouraged, weights, nuisance.clip)
            return assignment(view, nuisance.propensity, own, split, bounds, seed)

        by_arm = [one(arm) for arm in (range(len(study.arm_labels)) if several else [1])]
        unseen, warnings = by_arm[0].unseen, by_arm[0].warnings
        if several:
            rare, absent = (np.stack([own.unseen[kind][1] for own in by_arm]) for kind in (0, 1))
            columns = (name for own in by_arm if own.unseen.rare[1].any() for name in own.unseen.columns)
            unseen = OverlapViolations(rare, absent, tuple(dict.fromkeys(columns)))
            said = zip(study.arm_labels, by_arm, strict=True)
            warnings = tuple(
                after(text, say("for-the-arm", arm=arm)) for arm, own in said for text in own.warnings
            )
        if eligible is not None:
            unseen = unseen._replace(rare=unseen.rare & eligible, absent=unseen.absent & eligible)
        return cls(by_arm, possible, unseen, warnings)

    @property
    def models(self) -> list[tuple[Task, Learner]]:
        """Those that must be cross-fitted."""
        return [(own.task, own.learner) for own in self.by_arm if own.learner is not None]

    @property
    def source(self) -> str:
        """Where the propensities come from, in words."""
        return "; ".join(dict.fromkeys(own.source for own in self.by_arm))

    def settings(self, study: Study, propensity: np.ndarray) -> dict[str, Any]:
        """With several arms: each one's rows, its ``propensity`` among the eligible, and how many lack it."""
        if not study._several_arms:
            return {}
        chances = with_control(propensity)
        able = np.ones(chances.shape, bool) if study.eligible is None else with_control(study.eligible, True)
        arms = {
            label: {
                "rows": int((study.arm == arm).sum()),
                "propensity": np.quantile(chances[arm][able[arm]], [0, 1]).round(4).tolist(),
                "rows_without_overlap": int(self.unseen.rare[arm].sum()),
            }
            for arm, label in enumerate(study.arm_labels)
        }
        return {"arms": arms}

    def propensity(self, rows: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """That of some ``rows``, given what each of the ``models`` predicts for them."""
        lines = iter(predicted)
        chances = np.stack([next(lines) if own.fixed is None else own.fixed[rows] for own in self.by_arm])
        if len(chances) == 1 and self.possible is None:
            return chances[0]
        chances = with_control(chances[0]) if len(chances) == 1 else chances
        return normalised(chances, True if self.possible is None else self.possible[:, rows])


def normalised(chances: np.ndarray, possible: Any) -> np.ndarray:
    """The propensity from [arms, n] chances that need not sum to one, kept to the ``possible`` arms."""
    chances = np.maximum(chances, 0) * possible + 1e-15
    return without_control(chances / chances.sum(axis=0))
