"""How often the audit's findings claim something, on simulated studies with skewed outcomes.

python -m experiments.case_studies.audit_claims --runs 100
python -m experiments.case_studies.audit_claims --runs 100 --lift 1.5
"""

import argparse
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxenc as je

CLAIMS = {
    "gap": "does more|a better effect|but does harm|also a gap",
    "take-up or efficacy": "clear difference|clearly differ|more than chance",
    "effect": "is an improvement|is a loss|does harm|calls for",
    "targeting": "Targeting beats",
    "self-selection": "targets (better|worse)",
    "proxy": "take-up and the group",
}
"""The words in which the findings make each kind of claim."""


@dataclass(frozen=True)
class Skewed:
    """A trial in which encouragement raises everyone's take-up by 50 points."""

    outcome: str  # "lognormal", "zero-inflated" or "rare"
    shares: tuple[float, ...] = (0.5, 0.5)
    encouraged: float = 0.5
    numbers: int = 3  # covariates
    levels: int = 0  # of one more covariate

    def draw(self, rows: int, seed: int, lift: float = 0.0) -> pd.DataFrame:
        """A sample. Treatment multiplies the first group's mean outcome by 1 + ``lift``, and no other's."""
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(self.numbers, rows))
        group = rng.choice(len(self.shares), rows, p=self.shares)
        encouraged = rng.random(rows) < self.encouraged
        treated = rng.random(rows) < 0.1 + 0.5 * encouraged
        scale, size = 1 + lift * treated * (group == 0), np.exp(0.3 * x[0] + 1.5 * rng.normal(size=rows))
        outcome = {
            "lognormal": scale * size,
            "zero-inflated": size * (rng.random(rows) < 0.05 * scale),
            "rare": 1.0 * (rng.random(rows) < 0.01 * scale),
        }[self.outcome]
        table = pd.DataFrame({f"x{i + 1}": line for i, line in enumerate(x)})
        if self.levels:
            table["place"] = [f"place {code}" for code in rng.integers(self.levels, size=rows)]
        return table.assign(encouraged=encouraged * 1, treated=treated * 1, outcome=outcome, group=group)

    def study(self, rows: int, seed: int, lift: float = 0.0) -> je.Study:
        """A sample as a study."""
        table = self.draw(rows, seed, lift)
        roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
        return je.Study(table, group="group", covariates=list(table.columns[:-4]), **roles)


EIGHT = (0.3, 0.2, 0.15, 0.1, 0.1, 0.05, 0.05, 0.05)
STUDIES = {
    "lognormal": Skewed("lognormal"),
    "lognormal, 8 groups, 85% encouraged": Skewed("lognormal", EIGHT, 0.85),
    "zero-inflated, 8 groups": Skewed("zero-inflated", EIGHT),
    "zero-inflated, 13 covariates, 15 levels": Skewed("zero-inflated", (0.8, 0.2), numbers=12, levels=15),
    "rare, 90% encouraged": Skewed("rare", (0.7, 0.3), 0.9),
    "rare, 8 groups": Skewed("rare", EIGHT),
}


def claims(study: je.Study, seed: int = 0) -> dict[str, bool]:
    """Which kinds of claim the findings make, and whether they make any."""
    with warnings.catch_warnings(action="ignore", category=je.JaxencWarning):
        text = " ".join(je.audit(study, nuisance="glm", seed=seed).findings)
    made = {kind: bool(re.search(words, text)) for kind, words in CLAIMS.items()}
    return {"any": any(made.values()), **made}


def rates(name: str, runs: int, rows: int = 3000, *, lift: float = 0.0, first: int = 0) -> pd.Series:
    """The share of runs that make each kind of claim. With no ``lift`` every claim is false."""
    seeds = range(first, first + runs)
    return pd.DataFrame(claims(STUDIES[name].study(rows, seed, lift), seed) for seed in seeds).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--lift", type=float, default=0.0)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = vars(parser.parse_args())
    for name in options.pop("names"):
        shares = rates(name, **options)
        print(f"{name:40}", *(f"{key} {share:4.0%}" for key, share in shares.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()
