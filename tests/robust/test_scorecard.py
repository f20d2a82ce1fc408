"""Scorecards from Python and from the command line."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from experiments.robust.coverage import shares
from experiments.robust.designs import CELLS, DESIGNS
from jaxenc.cli.main import main
from jaxenc.policies.file import pack
from jaxenc.policies.scorecard import ScorecardPolicy

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
CONFIGS = Path(__file__).resolve().parents[2] / "configs"
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}
FLAGS = [f"--{role}={column}" for role, column in ROLES.items()] + ["--covariates=a,b,age", "--group=group"]
PRETRIAL = DESIGNS["pretrial"]


def card(study, cells=CELLS, **options):
    return je.scorecard(study, cells, **{"sensitivity": False} | options)


@pytest.fixture(scope="module")
def study():
    return PRETRIAL.sample(0)


@pytest.mark.long
@pytest.mark.parametrize(("gap", "penalty"), [(1.0, 0.0), (0.055, 0.0), (1.0, 1.0)])
def test_the_card_is_the_best_of_all_monotone_cards_bounded_one_by_one(study, gap, penalty):
    study = study.replace(covariates=CELLS)
    best = card(study, constraints=[je.Budget(0.4), je.TakeupParity(gap)], takeup_gap_penalty=penalty)
    merits, free = [], []
    for starts in (starts for starts in product(range(4), repeat=3) if starts[0] >= starts[1] >= starts[2]):
        table = np.arange(3)[None, :] >= np.array(starts)[:, None]
        other = ScorecardPolicy(best.policy.axes, np.stack([table, table]), "encouraged")
        if other.probability(study.table).mean() <= 0.4:
            found = je.bounds(study, other, sensitivity=False)
            free.append((found.value.identified_low, found.takeup_gap.identified_high))
            if found.takeup_gap.identified_high <= gap:
                merits.append(found.value.identified_low - penalty * found.takeup_gap.identified_high)
    assert best.value.identified_low - penalty * best.takeup_gap.identified_high == pytest.approx(max(merits))
    # The limit, or the penalty, rules out the card that would otherwise be best.
    assert (best.value.identified_low < max(free)[0] - 1e-6) == (gap < 1 or penalty > 0)


def test_the_ranges_of_a_chosen_card_allow_for_the_search():
    study = DESIGNS["sparse"].sample(0)
    chosen = card(study)
    again = je.bounds(study, chosen.policy, sensitivity=False)
    assert again.value.identified_low == pytest.approx(chosen.value.identified_low)
    assert chosen.value.low < again.value.low < again.value.high < chosen.value.high
    assert any("chosen on these very rows" in text for text in again.warnings)


def test_the_linear_program_spends_the_whole_budget_and_is_at_least_as_good():
    study = DESIGNS["slope"].sample(0)
    whole, mixed = (card(study, constraints=[je.Budget(0.55)], fractional=part) for part in (False, True))
    assert set(np.unique(whole.policy.card)) == {0, 1}
    assert mixed.policy.probability(study.table).mean() == pytest.approx(0.55)
    assert mixed.value.identified_low > whole.value.identified_low


def test_the_search_finds_the_age_at_which_the_treatment_stops_helping():
    rng = np.random.default_rng(0)
    a, b, age = rng.integers(1, 4, 8000), rng.integers(1, 4, 8000), rng.integers(2, 7, 8000) * 10
    treated = rng.random(8000) < 0.2 + 0.5 * (a == 3)
    outcome = treated * np.where(age < 40, 1.0, -1.0) + rng.normal(size=8000)
    table = pd.DataFrame(
        {"a": a, "b": b, "age": age, "encouraged": a == 3, "treated": treated, "outcome": outcome}
    )
    result = card(je.Study(table, covariates=CELLS, **ROLES), split="age")
    assert result.settings["cut"] == 40
    np.testing.assert_array_equal(result.policy.assign(table), age < 40)
    assert any("covariates were extended" in text for text in result.warnings)
    assert {"present_card_1", "proposed_card_2"} <= set(je.figures(result))


def test_text_and_reversed_scores_give_the_same_card(tmp_path):
    table = DESIGNS["slope"].sample(0).table
    score, names = table["a"], dict(enumerate(["least", "low", "medium", "high", "highest"], 1))
    for values, options in (
        (score, {}),
        (score.map(dict(enumerate(["1-2", "3-9", "10-19", "20-99", "100+"], 1))), {}),
        (score.map(names), {"levels": {"a": list(names.values())}}),
        (pd.Categorical(score.map(names), list(names.values()), ordered=True), {}),
        (-score, {"decreasing": ["a"]}),
    ):
        study = je.Study(table.assign(a=values), covariates=CELLS, **ROLES)
        assumed = je.Uncertainty(lipschitz=None, takeup_if_encouraged=(0.5, 0.7), monotone=True)
        # The treatment helps everyone, so the budget goes to the three highest levels of five.
        card(study, ["a"], uncertainty=assumed, constraints=[je.Budget(0.65)], **options).policy.save(
            tmp_path / "card"
        )
        np.testing.assert_array_equal(je.load(tmp_path / "card").probability(study.table), score >= 3)
    with pytest.raises(je.DataError, match="no evident order"):
        card(je.Study(table.assign(a=score.map(names)), covariates=CELLS, **ROLES))


def test_unseen_cells_are_marked_and_the_whole_card_is_monotone():
    study = DESIGNS["sparse"].sample(1)
    result = card(study, constraints=[je.Budget(0.3)])
    cells, table = result.tables()["cells"], result.policy.card[0]
    seen = pd.crosstab(study.table["a"], study.table["b"]).to_numpy() > 0
    assert not seen.all()
    np.testing.assert_array_equal(cells["seen"], seen.ravel())
    for a, b in np.argwhere(~seen):
        assert table[a, b] == (table * seen)[: a + 1, : b + 1].max()
    assert min(np.diff(table, axis=axis).min() for axis in (0, 1)) >= 0
    with pytest.warns(je.JaxencWarning) as caught:
        chances = result.policy.probability(pd.DataFrame({"a": [99, np.nan, 2.5], "b": [6, 6, 6]}))
    np.testing.assert_array_equal(chances, table[[5, 0, 1], 5])
    assert len(caught) == 2


def test_a_safe_card_defers_to_a_rule_that_is_no_function_of_its_cells(tmp_path):
    design = DESIGNS["override"]
    small = design.sample(0, 400)
    kept = card(small, safe=True, **design.card)
    np.testing.assert_array_equal(kept.policy.assign(small.table), small.encouraged)
    assert (kept.value_change.low, kept.value_change.high, kept.improves) == (0, 0, False)

    changed = card(design.sample(0, 20_000), safe=True, **design.card)
    changed.policy.save(tmp_path / "card")
    loaded = je.load(tmp_path / "card")
    assert changed.improves
    assert changed.value_change.low < design.truth(loaded)["value_change"] < changed.value_change.high < 0
    with pytest.raises(je.DataError, match="encouraged"):
        kept.policy.probability(small.table[CELLS])


def test_a_safe_card_is_refused_when_the_status_quo_breaks_the_budget():
    with pytest.raises(je.InfeasibleError, match="status quo breaks"):
        card(DESIGNS["edge"].sample(0), safe=True, constraints=[je.Budget(0.1)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": []}, "cells is empty"),
        ({"cells": ["a", "a"]}, "repeat"),
        ({"cells": ["a", "outcome"]}, "which is the outcome"),
        ({"cells": ["a", "agee"]}, "age"),
        ({"cuts": [30]}, "no column to cut"),
        ({"split": "age", "cuts": [200]}, "rows on both sides"),
        ({"decreasing": ["age"]}, "but the cells are"),
        ({"safe": True, "fractional": True}, "cannot be combined"),
        ({"takeup_gap_penalty": -1}, "takeup_gap_penalty is -1"),
    ],
)
def test_bad_options_are_named(study, options, message):
    with pytest.raises(je.DataError, match=message):
        card(study, **options)


def test_files_that_describe_no_card_or_tree_are_refused(study, tmp_path):
    meta, arrays = card(study).policy._state()
    looping = {
        "children": np.zeros((1, 2), int),
        "feature": np.zeros(1, int),
        "threshold": np.ones(1),
        "chance": np.ones(1),
    }
    for content in (
        pack("scorecard", None, meta, {"card": arrays["card"][:, :2]}),
        pack("tree", None, {"encoder": study.feature_encoder.to_dict()}, looping),
    ):
        (tmp_path / "policy").write_bytes(content)
        with pytest.raises(je.DataError, match="damaged"):
            je.load(tmp_path / "policy")


@pytest.mark.quick
def test_the_command_writes_a_card_that_assigns_within_its_bounds(study, tmp_path, capsys):
    data, out = tmp_path / "data.csv", tmp_path / "out"
    study.table.assign(outcome=100 * (1 - study.outcome)).to_csv(data, index=False)
    command = ["scorecard", str(data), *FLAGS, "--minimize", "--cells=a,b", f"--out={out}"]
    assert main([*command, "--budget=0.2", "--lipschitz=0.2", "--gamma=1.2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((out / "results.json").read_text())
    assert set(printed["value_bounds"]) == {"low", "high"}

    assert main(["assign", str(out / "policy.jaxenc"), str(data), f"--out={tmp_path / 'who.csv'}"]) == 0
    chosen = pd.read_csv(tmp_path / "who.csv")["encourage"]
    truth = 100 * (1 - np.where(chosen, study.table["true_outcome_1"], study.table["true_outcome_0"]).mean())
    assert 0 < chosen.mean() <= 0.2
    assert printed["value_bounds"]["low"] < truth < printed["value_bounds"]["high"]
    assert "Proposed card" in (out / "report.html").read_text()

    assert main([*command, "--takeup-gap=0"]) == 3
    assert main([*command, "--gamma=0.5"]) == main([*command, "--lipschitz=steep"]) == 2


def test_dane_county_is_refused_by_fit_and_runs_from_one_command(real_study, tmp_path, capsys):
    arguments = [str(real_study("dane_psa.csv")), f"--config={CONFIGS / 'dane.toml'}", f"--out={tmp_path}"]
    assert main(["fit", *arguments]) == 2
    assert "scorecard" in capsys.readouterr().err
    assert main(["scorecard", *arguments, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["rows"] == 948
    assert printed["warnings"] == ["The filter keeps 948 of 1,891 rows."]
    assert sum(not cell["seen"] for cell in printed["tables"]["cells"]) == 12
    assert printed["status_quo"]["encouraged"] == pytest.approx(335 / 948)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "edge", "slope"])
def test_ranges_cover_and_the_safe_card_does_no_harm_in_200_runs(name):
    found = shares(DESIGNS[name], 200)
    assert found[["value", "change", "gaps", "safe card no worse"]].min() >= 0.95
    if name == "slope":
        assert found["safe card changes"] > 0.5
