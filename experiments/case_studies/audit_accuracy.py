"""How often the audit names the true driver, and how often its intervals cover, on simulated studies.

python -m experiments.case_studies.audit_accuracy --runs 100 --nuisance glm
"""

import argparse
from functools import cache

import pandas as pd

import jaxenc as je
from experiments.case_studies.audit_designs import DESIGNS, true_parts
from jaxenc.auditing.diagnosis import diagnose
from jaxenc.estimation.crossfit import CrossFit

SIMULATORS = {
    "takeup-gap": "takeup",
    "efficacy-gap": "efficacy",
    "no-gap": "inconclusive",
    "stylised": "takeup",
}
DRIVERS = SIMULATORS | {name: design.driver for name, design in DESIGNS.items()}
POPULATION = 1_000_000


def simulated_study(name: str, rows: int, seed: int = 0) -> je.Study:
    """A study from a built-in simulator or from one of the harder designs."""
    if name in DESIGNS:
        return DESIGNS[name].study(rows, seed)
    table = je.simulate(name, rows, seed=seed)
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
    covariates = [
        column for column in table if column not in roles.values() and not column.startswith("true_")
    ]
    return je.Study(table, covariates=covariates, **roles)


@cache
def truth(name: str, group: str, versus: str) -> dict[str, float]:
    """The population's gap and its parts."""
    if name in DESIGNS:
        return true_parts(DESIGNS[name].draw(POPULATION, 10**6), group, versus)
    table = je.simulate(name, POPULATION, seed=10**6)
    lift = table["true_takeup_1"] - table["true_takeup_0"]
    return true_parts(table.assign(responsiveness=lift, efficacy=table["true_efficacy"]), group, versus)


def score(
    name: str,
    runs: int,
    rows: int = 20_000,
    *,
    nuisance: str = "auto",
    efficacy: str = "auto",
    first: int = 0,
) -> pd.Series:
    """The shares of runs with the true driver, with a wrong one, and in which each interval covers."""
    records = []
    for seed in range(first, first + runs):
        # je.audit without the tables that have no bearing on the driver, which take most of its time.
        crossfit = CrossFit(simulated_study(name, rows, seed), nuisance=nuisance, seed=seed)
        gap = diagnose(crossfit, efficacy, {}, None).gaps[0]
        actual = truth(name, gap.group, gap.versus)
        records.append(
            {
                "right": gap.driver == DRIVERS[name],
                "wrong": gap.driver not in (DRIVERS[name], "inconclusive"),
                **{
                    part: one.low <= actual[part] <= one.high if one.se > 0 else None
                    for part, one in gap.figures.items()
                },
            }
        )
    return pd.DataFrame(records).astype(float).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DRIVERS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--nuisance", default="auto")
    parser.add_argument("--efficacy", default="auto")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = vars(parser.parse_args())
    for name in options.pop("names"):
        shares = score(name, **options)
        print(f"{name:34}", *(f"{key} {share:4.0%}" for key, share in shares.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()
