"""The sensitivity of a gain on the 401(k) study, beside DoubleML's on the same nuisance predictions.

It needs the bench extra. DoubleML takes the policy's chances as the weights of an average effect.
"""

import warnings

import doubleml
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import KFold

import jaxenc as je

COVARIATES = ["inc", "age", "marr", "fsize"]


def predictions(table):
    """Cross-fitted boosted trees: the propensity, and the outcome in each arm."""
    x, offer, y = table[COVARIATES].to_numpy(), table["e401k"].to_numpy(), table["nettfa"].to_numpy()
    found, settings = np.empty((3, len(table))), {"max_depth": 3, "max_iter": 40, "random_state": 0}
    for train, test in KFold(5, shuffle=True, random_state=0).split(x):
        model = HistGradientBoostingClassifier(**settings).fit(x[train], offer[train])
        found[0, test] = model.predict_proba(x[test])[:, 1].clip(0.05, 0.95)
        for arm in (0, 1):
            own = train[offer[train] == arm]
            found[1 + arm, test] = (
                HistGradientBoostingRegressor(**settings).fit(x[own], y[own]).predict(x[test])
            )
    return found


def compare(table, found, chances):
    study = je.Study(table, encouragement="e401k", outcome="nettfa", covariates=COVARIATES)
    takeup = np.stack([np.zeros(len(table)), np.ones(len(table))])
    ours = je.evaluate(study, chances, nuisance=je.Predictions(found[0], takeup, found[1:]))
    data = doubleml.DoubleMLData(table, "nettfa", "e401k", COVARIATES)
    theirs = doubleml.DoubleMLIRM(
        data, HistGradientBoostingRegressor(), HistGradientBoostingClassifier(), weights=chances
    )
    theirs.fit(
        external_predictions={"e401k": dict(zip(("ml_m", "ml_g0", "ml_g1"), found[:, :, None], strict=True))}
    )
    # Its interval is one-sided, so this level gives the lower end of a 95% interval.
    theirs.sensitivity_analysis(level=0.975)
    elements, values, strength = theirs.sensitivity_elements, theirs.sensitivity_params, ours.sensitivity
    scale = np.sqrt(elements["sigma2"] * elements["nu2"]).item()
    figures = {
        "jaxenc": [
            ours.gain.estimate,
            strength.bias_scale,
            strength.robustness_value,
            strength.interval_value,
        ],
        "DoubleML": [theirs.coef[0], scale, values["rv"][0], values["rva"][0]],
    }
    return pd.DataFrame(figures, ["gain", "bias scale", "robustness value", "that of the interval"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    households = je.demo_data()
    fitted = predictions(households)
    for name, policy in {
        "Everyone": np.ones(len(households)),
        "Income over 45": 1.0 * (households["inc"].to_numpy() > 45),
    }.items():
        print(name, compare(households, fitted, policy).round(5), sep="\n", end="\n\n")
