"""The manual's own constraint works in every analysis, judged by a simulator's truth."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import jaxenc as je
from experiments.robust.designs import CELLS, DESIGNS
from jaxenc.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
MANUAL = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
(EXAMPLE,) = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}


@pytest.fixture(scope="module")
def shortfall():
    names = {"__name__": __name__}
    exec(EXAMPLE, names)
    return names["Shortfall"]


def true_shortfall(policy, people):
    takeup = people.true_takeup_0 + policy.probability(people) * (people.true_takeup_1 - people.true_takeup_0)
    return takeup.mean() - takeup.groupby(people.group).mean().min()


def test_in_learn(shortfall):
    study, people = (
        je.Study(je.simulate("linear", 4000), **ROLES, covariates=["x*"]),
        je.simulate("linear", 50_000, seed=1),
    )
    fit = je.learn(study, je.Linear(), [je.Budget(0.3), shortfall(0.08)], nuisance="glm", frontier=False)
    limit = fit.limits.set_index("limit").loc["shortfall"]
    assert limit.shadow_price > 0 and limit.vouched
    assert limit.held_out_low < true_shortfall(fit.policy, people) < 0.08


@pytest.mark.long
@pytest.mark.parametrize("learn", [lambda study, **rest: je.scorecard(study, CELLS, **rest), je.learn_robust])
def test_in_the_worst_case(shortfall, learn):
    design = DESIGNS["pretrial"]
    study, options = (
        design.sample(0, 8000),
        {"sensitivity": False, "uncertainty": je.Uncertainty(monotone=True)},
    )

    def worst(limit):
        result = learn(study, constraints=[je.TakeupFloor(0.01), shortfall(limit)], **options)
        limits = result.tables()["limits"].iloc[1:]
        assert list(limits["limit"]) == ["shortfall of 0", "shortfall of 1"]
        assert true_shortfall(result.policy, design.population) <= limits.with_sampling_error.max()
        return result

    worst(1.0)
    with pytest.raises(je.InfeasibleError, match="shortfall of") as refusal:
        worst(0.0)
    least = max(low for low, _ in refusal.value.attainable.values())
    assert least > 0 and true_shortfall(worst(least + 0.01).policy, design.population) <= least + 0.01


@pytest.mark.long
def test_in_a_sweep(shortfall, tmp_path):
    config = {"simulators": "linear", "rows": 4000, "seeds": 8, "methods": "naive", "nuisance": "truth"}
    config |= {"population": 100_000, "limits": {"budget": 0.3, "shortfall": [0.06, 1.0]}}
    results = je.sweep(config, tmp_path, constraints={"shortfall": shortfall})
    tight, loose = (rows for _, rows in results.groupby("shortfall_limit"))
    # With two groups, the shortfall is the gap times the share of the better served.
    share = (je.simulate("linear", 100_000).group == 0).mean()
    np.testing.assert_allclose(results.shortfall, share * results.takeup_gap, rtol=0.02)
    assert abs(tight.shortfall.mean() - 0.06) < 3 * tight.shortfall.sem() < loose.shortfall.mean() - 0.06
    assert (tight.shortfall_price > 0).all() and (loose.shortfall_price == 0).all()

    @dataclass(frozen=True)
    class Edited(shortfall):
        def rows(self, labels):
            return super().rows(labels)[:1]

    with pytest.raises(je.DataError, match="constraint 'shortfall' on 'linear' has been changed"):
        je.sweep(config, tmp_path, constraints={"shortfall": Edited})
    with pytest.raises(je.DataError, match="shortfall was"):
        je.sweep(config | {"limits": {"budget": 0.3}}, tmp_path)

    (tmp_path / "plugin.py").write_text(EXAMPLE + 'CONSTRAINTS = {"shortfall": Shortfall}')
    lines = [f"{key} = {value!r}" for key, value in config.items() if key != "limits"]
    (tmp_path / "sweep.toml").write_text(
        "\n".join([*lines, "[limits]", "budget = 0.3", "shortfall = [0.06, 1.0]"])
    )
    assert (
        main(["sweep", f"{tmp_path}/sweep.toml", f"--plugin={tmp_path}/plugin.py", f"--out={tmp_path}"]) == 0
    )


@pytest.mark.parametrize("name", ["budget", "gain", "Short fall"])
def test_its_name_may_not_hide_another_column(shortfall, name, tmp_path):
    with pytest.raises(je.DataError, match="cannot be called"):
        je.sweep({}, tmp_path, constraints={name: shortfall})


def test_its_parts_are_public_under_both_names(shortfall):
    @dataclass(frozen=True)
    class Same(je.Constraint):
        title = "shortfall"

        def inequalities(self, labels):
            overall = je.Mean("takeup", None)
            return [
                je.Inequality(f"shortfall of {name}", overall, je.Mean("takeup", code))
                for code, name in enumerate(labels)
            ]

    assert je.Row is je.Inequality and Same(0.1).rows("ab") == shortfall(0.1).inequalities("ab")
    np.testing.assert_array_equal(je.Layout.of([Same(0.1)], "ab").contrast, [[1, -1, 0], [1, 0, -1]])
