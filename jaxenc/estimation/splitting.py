"""Dividing a study's rows into folds, or into two studies. Clusters stay whole, and groups and arms even."""

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.folds import rounded_up, seed_keys, shuffled_places
from jaxenc.study.rows import crossed
from jaxenc.study.study import Study


def _strata(study: Study) -> np.ndarray:
    """Each unit's group and arm, as one code. A cluster takes those of its first row."""
    group = study.group if study.group.ndim == 1 else crossed(list(study.group))
    return (len(study.arm_labels) * group + study.arm)[np.unique(study._unit, return_index=True)[1]].astype(
        np.int32
    )


def places(study: Study, folds: object, seed: int) -> np.ndarray:
    """The place of each row's unit in the random order from which folds are dealt."""
    strata, word = _strata(study), "rows" if study.cluster is None else "clusters"
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= len(strata):
        raise DataError(
            f"folds is {folds!r}, and the study has {len(strata):,} {word}. Cross-fitting needs a whole "
            f"number of folds, at least 2 and no more than the {word}."
        )
    # The padding is a stratum that comes last, so it takes no unit's place.
    padded = np.pad(strata, (0, rounded_up(len(strata), 4) - len(strata)), constant_values=strata.max() + 1)
    return shuffled_places(seed_keys(seed)[0], padded)[study._unit]


def hold_out(study: Study, share: float, seed: int) -> tuple[Study, Study, np.ndarray]:
    """A study to train on, one with this ``share`` of the units to test on, and which rows the second has."""
    strata = _strata(study)
    place = np.argsort(np.lexsort((np.random.default_rng(seed).random(len(strata)), strata)))[study._unit]
    held = np.floor((place + 1) * share) > np.floor(place * share)

    def subset(rows: np.ndarray) -> Study:
        # Its own warnings would count, and number, rows that the user never sees apart.
        whole = {name: getattr(study, name) for name in ("warnings", "dropped")}
        outcome = study.training_outcome[rows]
        return study.take(np.flatnonzero(rows))._with(training_outcome=outcome, **whole)

    try:
        return subset(~held), subset(held), held
    except DataError as error:
        raise DataError(
            f"The study is too small to set {share:.0%} of it aside; je.scorecard needs no split. In one "
            f"part: {error}"
        ) from error
