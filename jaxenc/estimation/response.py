"""Missing outcomes: completing them from a model of response, and finding people who never have one."""

from typing import NamedTuple

import numpy as np

from jaxenc.estimation.overlap import lacking
from jaxenc.estimation.separation import column_names
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say


def completed(arm: np.ndarray, outcome: np.ndarray, expected: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A stand-in for each row's outcome, blank or not, that has the outcome's conditional mean.

    It is m + S·(Y − m)/q, where m is the row's own ``arm`` of the ``expected`` and ``response`` is S/q.
    Put in the place of Y, it makes the doubly robust score m + 1[R=r]·S·(Y − m)/(e·q).
    """
    own = expected[arm.astype(int), np.arange(len(arm))]
    return own + response * np.nan_to_num(outcome - own)


class Unidentified(NamedTuple):
    """The rows in regions where an outcome is (almost) never recorded, and the columns that mark them."""

    rows: np.ndarray  # [n] booleans
    columns: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, chance: np.ndarray, clip: float) -> "Unidentified":
        """Find them at the low end of the out-of-fold ``chance`` of response, or at an end of a column.

        Take-up counts as a column, since some outcomes are recorded only for those who enrol.
        """
        matrix = np.column_stack([study.covariate_matrix, study.treated.astype(np.float32)])
        names = [*column_names(study), str(study.roles.treatment)]
        flagged, columns = np.zeros(study.rows, bool), set()
        for arm in range(len(study.arm_labels)):
            rows = np.flatnonzero(study.arm == arm)
            rare, _, found = lacking(study, rows, study.has_outcome[rows], [chance[rows]], matrix, clip)
            flagged[rows] = rare
            columns |= {names[column] for column in found}
        return cls(flagged, tuple(sorted(columns)))

    def warnings(self, study: Study, bounded: bool = False) -> list[str]:
        """Say whose gain the study cannot show. Their outcomes are extrapolated, unless ``bounded``."""
        if not (count := int(self.rows.sum())):
            return []
        return [say("gain-not-identified", study=study, count=count, columns=self.columns, bounded=bounded)]


def sampling_assumptions(study: Study) -> list[str]:
    """What is assumed of how the rows came to be in the study, and to have an outcome."""
    missing = [say("missing-at-random")] if study.rows_without_outcome else []
    return [say("independent-and-alike", study=study, reweighted=study._population), *missing]
