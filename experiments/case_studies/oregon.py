"""Oregon by race and by gender: the audits, and the paper's curves of 2·Y + T against a penalty on the gap.

python -m experiments.case_studies.oregon oregon.csv --out out/oregon
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression

import jaxenc as je
from jaxenc.estimation.averages import Scored, difference, performance
from jaxenc.report.style import curve, label_axes, legend, line_style

# Each column is 1 for the group that is insured more often.
GROUPS = {"race": "race_white_12m", "gender": "female_list"}
PAPER_FALL = {"race": 0.06, "gender": 0.04}
PENALTIES = np.linspace(0, 4, 33)
DESIGN = {"weights": "weight_12m", "cluster": "household_id", "strata": ["numhh_list", "wave_survey12m"]}
# The paper uses socioeconomic covariates too. In this extract they were all recorded after the lottery.
LATER = ["edu_12m", "hhinc_pctfpl_12m", "hhsize_12m", "employ_hrs_12m"]
# The paper does not give its trees' settings. The second model overfits on purpose, to show what that does.
TREES = {
    "default trees": GradientBoostingRegressor(random_state=0),
    "overfitted trees": HistGradientBoostingRegressor(max_iter=300, early_stopping=False, random_state=0),
}


def study_of(people: pd.DataFrame, group: str, treatment: str, outcome: str, **settings: object) -> je.Study:
    """The lottery as a study."""
    settings = {"covariates": ["*_list"], **settings}
    return je.Study(
        people, encouragement="treatment", treatment=treatment, outcome=outcome, group=group, **settings
    )


def plug_in(study: je.Study, train: np.ndarray, trees: BaseEstimator) -> je.Scores:
    """The paper's recipe: logistic take-up within each group, and boosted outcomes by treatment."""
    matrix, takeup = study.covariate_matrix, np.empty((2, study.rows))
    for arm, code in np.ndindex(2, 2):
        member = study.group == code
        rows = train & member & (study.encouraged == arm)
        model = LogisticRegression(max_iter=1000).fit(matrix[rows], study.treated[rows])
        takeup[arm, member] = model.predict_proba(matrix[member])[:, 1]
    untreated, treated = (
        clone(trees).fit(matrix[rows], study.outcome[rows]).predict(matrix)
        for rows in (train & (study.treated == taken) for taken in (0, 1))
    )
    return je.Scores(untreated + takeup * (treated - untreated), takeup)


def penalised(study: je.Study, predicted: je.Scores, penalty: float) -> np.ndarray:
    """The paper's threshold rule: encourage where the gain exceeds the penalty on the gap that it opens."""
    share = study.group.mean()
    widens = np.where(study.group == 1, 1 / share, -1 / (1 - share)) * (
        predicted.takeup[1] - predicted.takeup[0]
    )
    return (predicted.value[1] - predicted.value[0] > penalty * widens) * 1.0


def curve_of(study: je.Study, predicted: je.Scores, judge: je.Scores) -> pd.DataFrame:
    """The rules that ``predicted`` gives at each penalty, measured by the scores ``judge``."""
    rows, unpenalised, scored = [], penalised(study, predicted, 0.0), Scored.of(study, judge)
    for penalty in PENALTIES:
        rule = penalised(study, predicted, penalty)
        figures, change = performance(scored, rule), difference(scored, unpenalised, rule)
        row = {"penalty": penalty, "takeup_gap": figures.gap("1", "0").takeup.estimate}
        row |= change.gap("1", "0").takeup.columns("fall") | change.value.columns("cost")
        for label, group in figures.groups.items():
            row |= group.takeup.columns(f"takeup: {label}")
        rows.append(row | figures.value.columns("value"))
    return pd.DataFrame(rows)


def paper_curves(people: pd.DataFrame, group: str) -> dict[str, pd.DataFrame]:
    """The paper's rules judged by their own models on their own rows, and then honestly."""
    complete = people.dropna(subset=[*people.filter(like="_list"), *LATER, group, "scalarised"])
    study = study_of(
        complete,
        group,
        "ins_any_12m",
        "scalarised",
        covariates=["*_list", *LATER],
        cluster="household_id",
        complete_cases=True,
    )
    curves, scores, fold = {}, je.scores(study), study.cluster % 5
    for name, trees in TREES.items():
        own, held_out = plug_in(study, np.ones(study.rows, bool), trees), np.empty((2, 2, study.rows))
        for k in range(5):
            held_out[..., fold == k] = np.stack(plug_in(study, fold != k, trees))[..., fold == k]
        # Averages of fitted values have no honest interval.
        curves[f"{name}, own predictions"] = curve_of(study, own, own).filter(regex="(?<!_low)(?<!_high)$")
        curves[f"{name}, held out"] = curve_of(study, je.Scores(*held_out), scores)
    return curves


def at_fall(table: pd.DataFrame, fall: float) -> pd.Series:
    """The curve, interpolated to where the gap has fallen by ``fall``."""
    reached = table["fall"].cummax()
    return table.apply(lambda column: np.interp(fall, reached, column, right=np.nan))


def draw(curves: dict[str, pd.DataFrame], group: str, path: Path) -> None:
    """2·Y + T and each group's enrolment against the penalty, with one row of panels for each curve."""
    figure = Figure(figsize=(9, 2.5 * len(curves)), layout="constrained")
    for (name, table), (left, right) in zip(curves.items(), figure.subplots(len(curves), 2), strict=True):
        curve(left, table, "penalty", "value", color="black")
        drawn = {
            f"{group} = {k}": curve(right, table, "penalty", f"takeup: {k}", **line_style(k)) for k in (0, 1)
        }
        label_axes(left, "Penalty on the gap in enrolment", "2 × visits + enrolment")
        label_axes(right, "Penalty on the gap in enrolment", "Enrolment", percent="y")
        for axes in (left, right):
            axes.set_title(name, loc="left")
    legend(right, drawn)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    people = pd.read_csv(options.data).eval("scalarised = 2 * doc_num_mod_12m + ins_any_12m")
    for name, group in GROUPS.items():
        audit = je.audit(study_of(people, group, "medicaid", "doc_num_mod_12m", **DESIGN))
        je.write_report(audit, options.out / f"audit-{name}.html", title=f"Oregon by {name}")
        print(f"\n== By {name} ==\n{audit}\n{audit.tables()['readings'].round(3).to_string()}")

        curves = paper_curves(people, group)
        for label, table in curves.items():
            falls = {"gap closed": table["takeup_gap"][0], "the paper's fall": PAPER_FALL[name]}
            points = pd.DataFrame({key: at_fall(table, fall) for key, fall in falls.items()}).T
            print(f"\n{label}\n{points.filter(regex='penalty|fall|cost|takeup: .$').round(3).to_string()}")

        study = study_of(people, group, "ins_any_12m", "scalarised", features=["*_list", group], **DESIGN)
        curves["jaxenc.frontier"] = je.frontier(
            study, policy=je.Threshold(), penalties=[0, 1, 1.5, 2, 2.5, 3, 4]
        )
        print(curves["jaxenc.frontier"].filter(regex="penalty|gap|gain|takeup: .$").round(3).to_string())
        pd.concat(curves, names=["curve"]).droplevel(1).to_csv(options.out / f"curves-{name}.csv")
        draw(curves, group, options.out / f"curves-{name}.png")


if __name__ == "__main__":
    main()
