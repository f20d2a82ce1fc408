"""The paper's table for its stylised model, from the true effects of simulated people.

python -m experiments.case_studies.stylised
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxenc as je
from jaxenc.solver.exact import exact_rule

BUDGET = 0.3
PAPER = {
    "gain": 0.2159,
    "gain, blind": 0.2128,
    "encouragement gap": 0.1232,
    "encouragement gap, blind": 0.0088,
    "take-up gap": 0.0652,
    "take-up gap, blind": 0.0328,
    "responsiveness gap": 0.1071,
}


def expected_responsiveness(shared: np.ndarray, proxy_mean: float) -> np.ndarray:
    """Mean responsiveness given the shared factor, in the group whose proxy has this mean."""
    return 0.5 * ndtr((0.18 * proxy_mean + 0.9 * shared) / np.sqrt(1 + 0.18**2))


def blind_score(people: pd.DataFrame) -> np.ndarray:
    """The encouragement score with the proxy averaged out over both groups."""
    shared = people["shared"].to_numpy()
    responsiveness = (expected_responsiveness(shared, 2) + expected_responsiveness(shared, -2)) / 2
    return responsiveness * people["true_efficacy"].to_numpy()


def table(people: pd.DataFrame) -> dict[str, float]:
    """The best rule's figures and the best blind rule's. Gaps are group 0 less group 1."""
    responsiveness = (people["true_takeup_1"] - people["true_takeup_0"]).to_numpy()
    score, first = responsiveness * people["true_efficacy"].to_numpy(), people["group"].to_numpy() == 0

    def gap(values: np.ndarray) -> float:
        return values[first].mean() - values[~first].mean()

    figures = {"responsiveness gap": gap(responsiveness)}
    for suffix, seen in {"": score, ", blind": blind_score(people)}.items():
        chance = exact_rule(seen, np.ones((1, len(seen))), np.array([BUDGET])).probability
        figures[f"gain{suffix}"] = (chance * score).mean()
        figures[f"encouragement gap{suffix}"] = gap(chance)
        figures[f"take-up gap{suffix}"] = gap(chance * responsiveness)
    return {name: float(figures[name]) for name in PAPER}


if __name__ == "__main__":
    ours = table(je.simulate("stylised", 1_000_000))
    print(pd.DataFrame({"paper": PAPER, "a million simulated draws": ours}).round(4))
