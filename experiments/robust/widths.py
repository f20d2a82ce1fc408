"""The width of our bounds, beside those from extrapolating the outcome itself with the same method.

python -m experiments.robust.widths [--dane dane_psa.csv]
"""

import argparse
import tomllib
import warnings
from pathlib import Path

import numpy as np

import jaxenc as je
from experiments.robust.designs import DESIGNS
from jaxenc.robust import lipschitz
from jaxenc.robust.models import distance_points, fit_models, fit_on, reach
from jaxenc.robust.surface import make_basis


def direct_width(study: je.Study, policy: np.ndarray, uncertainty: je.Uncertainty) -> float:
    """Bound the mean outcome under the unseen arm by a calibrated Lipschitz constant, or by its range."""
    models = fit_models(study, uncertainty, confidence=0.95, nuisance="auto", folds=5, seed=0)
    ends = np.tile([[study.outcome.min()], [study.outcome.max()]], study.rows)
    if uncertainty.lipschitz is not None:
        basis = make_basis(study.covariate_matrix.astype(float), study.outcome[None, :])
        points, reaches = distance_points(study, uncertainty), []
        for arm in (0, 1):
            seen = np.flatnonzero(study.encouraged == arm)
            surface = fit_on(study, basis, study.outcome, seen, binary=models.outcome.shape is None)
            anchors = seen[lipschitz.choose_anchors(points[seen], np.random.default_rng(0))]
            unseen = np.flatnonzero(study.encouraged != arm)
            reaches.append(reach(surface, basis, points, anchors, unseen, uncertainty.distance, 0.0))
        constant = max(one.slopes[0] for one in reaches)
        for one in reaches:
            smooth = lipschitz.envelope(one.neighbours, one.fitted, one.fitted, constant)
            ends[:, one.targets] = np.clip(smooth, study.outcome.min(), study.outcome.max())
    switched = np.abs(policy - study.encouraged) * ~models.overlap
    return float(np.average(switched * (ends[1] - ends[0]), weights=study.weights))


def compare(name: str, study: je.Study) -> None:
    """For recommending everyone, on the outcome without costs and before sampling error."""
    study, everyone = study.replace(treatment_cost=0.0), np.ones(study.rows)
    for label, uncertainty in (("calibrated", je.Uncertainty()), ("none", je.Uncertainty(lipschitz=None))):
        value = je.bounds(study, everyone, uncertainty=uncertainty, sensitivity=False).value
        ours, direct = (
            value.identified_high - value.identified_low,
            direct_width(study, everyone, uncertainty),
        )
        print(
            f"{name}, smoothness {label}: take-up {ours:.3g}, outcome {direct:.3g}, ratio {direct / ours:.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dane", type=Path)
    dane = parser.parse_args().dane
    warnings.simplefilter("ignore", je.JaxencWarning)
    for name in ("pretrial", "override", "oblique", "slope"):
        compare(name, DESIGNS[name].sample(0, 20_000))
    if dane is not None:
        config = tomllib.loads((Path(__file__).parents[2] / "configs" / "dane.toml").read_text())
        del config["scorecard"]
        compare("Dane County", je.Study(dane, **config))
