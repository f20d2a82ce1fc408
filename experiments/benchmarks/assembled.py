"""The job of ``jaxenc fit`` as a user would assemble it: DoubleML for the scores, and fairlearn for the
policy.

    python experiments/benchmarks/assembled.py STUDY.csv

The file is one of ``je.simulate``. This does less than ``fit``: no margin on the limits, no denoising, no
intervals and no report. It stops first at one policy, and then at a gain that is cross-validated over five
folds.
"""

import sys
import time

BUDGET, TAKEUP_GAP, FOLDS = 0.3, 0.15, 5


def main(path):
    start = time.perf_counter()
    import doubleml
    import numpy as np
    import pandas as pd
    from problems import Problems
    from sklearn.ensemble import HistGradientBoostingClassifier as Classifier
    from sklearn.ensemble import HistGradientBoostingRegressor as Regressor
    from with_fairlearn import _fit

    table = pd.read_csv(path)
    covariates = table.filter(regex="^x").columns.tolist()

    def scores(column, learner):
        """Doubly robust scores without encouragement, and the lift from it."""
        data = doubleml.DoubleMLData(table, column, "encouraged", [*covariates, "group"])
        model = doubleml.DoubleMLIRM(data, learner, Classifier(), n_folds=FOLDS).fit()
        without, chance = (model.predictions[name].ravel() for name in ("ml_g0", "ml_m"))
        control = 1 - table["encouraged"].to_numpy()
        return without + control * (table[column].to_numpy() - without) / (1 - chance), model.psi_elements[
            "psi_b"
        ].ravel()

    (_, gain), (takeup, moved) = scores("outcome", Regressor()), scores("treated", Classifier())
    first, features = table["group"].to_numpy() == 0, table[covariates].to_numpy()
    side = np.where(first, 1 / first.mean(), -1 / (1 - first.mean()))
    lifts, base = np.stack([np.ones(len(side)), side * moved, -side * moved]), np.mean(side * takeup)
    limits = np.array([BUDGET, TAKEUP_GAP - base, TAKEUP_GAP + base])

    def policy(rows):
        return _fit(Problems(features[rows], gain[rows], lifts[:, rows], limits))

    policy(slice(None))
    print(f"One policy: {time.perf_counter() - start:.1f} s")
    fold = np.arange(len(table)) % FOLDS
    total = sum(gain[fold == own] @ policy(fold != own)(features[fold == own]) for own in range(FOLDS))
    print(f"With a cross-validated gain ({total / len(table):.4f}): {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main(sys.argv[1])
