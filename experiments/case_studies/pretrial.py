"""Supervised release on simulated defendants: scorecards, and the price of parity by race and by gender.

python experiments/case_studies/pretrial.py --out out/pretrial
"""

import argparse
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxenc as je
from jaxenc.report.style import SETTINGS, colour

ROWS = 100_000
PENALTIES = (0.0, 1.0, 2.0, 3.0, 5.0, 10.0)
COVARIATES = ["fta", "nca", "age", "felony", "gender", "race"]
ASSUMED = je.Uncertainty(monotone=True)
NOTE = "Simulated data, shaped like the paper's Cook County study. It says nothing of any real court."


def defendants(seed: int) -> pd.DataFrame:
    table, buckets = je.simulate("pretrial", ROWS, seed=seed), {1: "1-2", 3: "3-4", 5: "5-6"}
    return table.assign(
        recommended=table["encouraged"],
        supervised=table["treated"],
        failed_to_appear=1 - table["outcome"],
        score=100 * (1 - table["outcome"]),
        race=table["group"].map({0: "white", 1: "non-white"}),
        gender=table["male"].map({0: "female", 1: "male"}),
        fta=table["fta"].map(buckets),
        nca=table["nca"].map(buckets),
    )


def study_by(table: pd.DataFrame, group: str) -> je.Study:
    """The paper's 100·Y + 20·T. As in its penalty curves, a rule may see the group."""
    return je.Study(
        table,
        encouragement="recommended",
        treatment="supervised",
        outcome="score",
        covariates=[name for name in COVARIATES if name != group],
        features=COVARIATES,
        group=group,
        minimize=True,
        treatment_cost=20,
    )


def truth(chance: np.ndarray, people: pd.DataFrame, group: str) -> tuple[float, pd.Series]:
    appears, takeup = (
        (1 - chance) * people[f"true_{name}_0"] + chance * people[f"true_{name}_1"]
        for name in ("outcome", "takeup")
    )
    return (100 * (1 - appears) + 20 * takeup).mean(), takeup.groupby(people[group]).mean()


def draw_curves(table: pd.DataFrame, fresh: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for (left, right), group in zip(figure.subplots(2, 2), ("race", "gender"), strict=True):
        study = study_by(table, group)
        fits = [
            je.learn_robust(study, takeup_gap_penalty=penalty, uncertainty=ASSUMED, sensitivity=False)
            for penalty in PENALTIES
        ]
        scores, takeups = zip(
            *(truth(fit.policy.probability(fresh), fresh, group) for fit in fits), strict=True
        )
        ends = np.array([(fit.value.low, fit.value.high) for fit in fits]).T
        left.fill_between(PENALTIES, *ends, alpha=0.15, color=colour(0), label="Held-out range")
        left.plot(PENALTIES, scores, "o-", color=colour(0), label="Truth")
        left.axhline(
            truth(fresh["recommended"], fresh, group)[0], color="grey", linestyle=":", label="Status quo"
        )
        for place, label in enumerate(study.group_labels):
            rows = [
                fit.tables()["groups"].set_index(["group", "figure"]).loc[label, "takeup"] for fit in fits
            ]
            ends = np.array([row[["low", "high"]] for row in rows], float).T
            right.fill_between(PENALTIES, *ends, alpha=0.15, color=colour(place))
            right.plot(PENALTIES, [rates[label] for rates in takeups], "o-", color=colour(place), label=label)
        for axes, name in ((left, "100·Y + 20·T"), (right, "Share supervised")):
            axes.set(xlabel=f"Penalty on the gap by {group}", ylabel=name)
            axes.legend()
        for penalty, score, rates in zip(PENALTIES, scores, takeups, strict=True):
            print(f"{group}, penalty {penalty:g}: true score {score:.2f}, true gap {np.ptp(rates):.3f}")
    figure.suptitle(
        "Simulated defendants: the price of parity (lines are the truth, bands the held-out ranges)"
    )
    figure.savefig(path, dpi=110)


def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    table, fresh = defendants(0), defendants(1)
    table[[*COVARIATES, "recommended", "supervised", "failed_to_appear"]].to_csv(
        out / "simulated.csv", index=False
    )
    score, rates = truth(fresh["recommended"], fresh, "race")
    print(
        f"status quo: {table['recommended'].mean():.1%} recommended, true score {score:.2f}, gap "
        f"{np.ptp(rates):.3f}"
    )
    cards = {
        "pooled": {},
        "penalised": {"takeup_gap_penalty": 20.0},
        "split": {"split": "age"},
        "safe": {"safe": True},
        "confounded": {"uncertainty": je.Uncertainty(monotone=True, gamma=1.247)},
    }
    for name, options in cards.items():
        shared = {"constraints": [je.Budget(0.18)], "uncertainty": ASSUMED}
        card = je.scorecard(study_by(table, "race"), ["fta", "nca"], **shared | options)
        je.write_report(card, out / f"{name}.html", note=NOTE)
        true_score, rates = truth(card.policy.probability(fresh), fresh, "race")
        print(
            f"{name}: change {card.value_change} (true {true_score - score:.2f}), gap {card.takeup_gap} "
            f"(true {np.ptp(rates):.3f}), encouraged {card.encouraged.identified_low:.1%}"
        )
    with matplotlib.rc_context(SETTINGS):
        draw_curves(table, fresh, out / "penalties.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    warnings.simplefilter("ignore", je.JaxencWarning)
    main(parser.parse_args().out)
