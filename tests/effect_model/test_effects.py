"""``je.effects`` against simulated truth."""

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.datasets.catalogue import SIMULATORS, simulated_study

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome"}


def model_of(name, table, **settings):
    return je.effects(simulated_study(SIMULATORS[name], table).replace(**settings), nuisance="glm")


def true_gain(table):
    return table.true_outcome_1 - table.true_outcome_0


def trial(rows, effect, seed=0, **columns):
    """A trial in which half of those encouraged take part. ``effect`` gives each row's direct effect."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": random.normal(size=rows), "encouraged": random.integers(0, 2, rows)} | columns)
    table["treated"] = table.encouraged * random.integers(0, 2, rows)
    return table.assign(outcome=table.encouraged * effect(table) + random.normal(size=rows))


@pytest.fixture(scope="module")
def table():
    return je.simulate("minority", 4000)


@pytest.fixture(scope="module")
def model(table):
    return model_of("minority", table)


@pytest.mark.quick
def test_new_people_get_their_own_effects(model):
    people = je.simulate("minority", 5000, seed=1).iloc[::-1]
    predicted = model.predict(people)
    assert list(predicted) == ["responsiveness", "efficacy", "gain"] and predicted.index.equals(people.index)
    truths = people.true_takeup_1 - people.true_takeup_0, people.true_efficacy, true_gain(people)
    for name, truth in zip(predicted, truths, strict=True):
        assert ((predicted[name] - truth) ** 2).mean() < 0.15 * truth.var(), name
    assert model.varies and model.weights.weight.sum() == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("name", ["wide", "jumps", "contrary", "no-product", "misleading", "rare"])
def test_it_predicts_better_than_least_squares_on_the_scores(name):
    """The designs include gains that are no product, and take-up that is confounded in a misleading way."""
    people, leads = je.simulate(name, 5000, seed=99), []
    for seed in range(20, 24):
        study = simulated_study(SIMULATORS[name], je.simulate(name, 9000, seed=seed))
        scores = np.diff(je.scores(study, nuisance="glm").value, axis=0)[0]
        seen, new = (
            np.c_[np.ones(len(one)), one[list(study.roles.covariates)]] for one in (study.table, people)
        )
        rival = new @ np.linalg.lstsq(seen, scores)[0]
        own = je.effects(study, nuisance="glm").predict(people).gain
        leads.append(np.corrcoef([true_gain(people), own, rival])[0, 1:] @ [1, -1])
    assert np.mean(leads) > (0 if name in ("contrary", "misleading") else 2) * np.std(leads, ddof=1) / 2


def test_a_rows_outcome_and_take_up_do_not_reach_its_own_prediction(model, table):
    changed = table.copy()
    changed.loc[7, ["outcome", "treated"]] = table.outcome[7] + 3, 1 - table.treated[7]
    moved = (model_of("minority", changed).table - model.table).abs()
    assert (moved.loc[7] == 0).all() and (moved > 0).mean().min() > 0.7


def test_the_audit_shows_the_same_effects(model, table):
    audit = je.audit(simulated_study(SIMULATORS["minority"], table), nuisance="glm")
    np.testing.assert_allclose(audit.effects[["responsiveness", "efficacy", "score"]], model.table)


@pytest.mark.parametrize("unit", [1e-12, -1.0, 1e8])
def test_the_outcomes_units_and_origin_change_nothing(model, table, unit):
    moved = model_of("minority", table.assign(outcome=unit * (1e6 + table.outcome))).predict(table)
    np.testing.assert_allclose(moved / [1, unit, unit], model.predict(table), atol=2e-3)


def test_costs_come_off_exactly_as_they_are_paid(model, table):
    gross = model.predict(table)
    net = model_of("minority", table, treatment_cost=0.5, encouragement_cost=0.1).predict(table)
    np.testing.assert_allclose(net.efficacy, gross.efficacy - 0.5, atol=1e-5)
    # The level of the gain is set from the rows, and not from the predicted responsiveness.
    assert (net.gain - gross.gain + 0.5 * gross.responsiveness).std() < 1e-5
    assert (net.gain - gross.gain).mean() == pytest.approx(
        -0.1 - 0.5 * gross.responsiveness.mean(), abs=0.005
    )


def test_weights_undo_a_sample_that_favours_those_who_gain():
    hidden = np.random.default_rng(1).random(8000) < 0.75
    table = trial(8000, lambda table: 2.0 * table.hidden, hidden=hidden, weight=np.where(hidden, 1, 3))
    study = je.Study(table, **ROLES, covariates=["x"], weights="weight", propensity=0.5)
    error = je.evaluate(study, "everyone", nuisance="glm").gain.se
    assert je.effects(study, nuisance="glm").predict(table).gain.mean() == pytest.approx(1, abs=3 * error)


def test_a_clusters_luck_is_not_taken_for_a_difference_between_people():
    def varies(seed, cluster):
        random, village = np.random.default_rng([seed, 1]), np.arange(4000) // 50
        shared = {name: random.normal(size=80)[village] for name in ("a", "b", "c", "luck")}
        table = trial(4000, lambda table: 0.3 + 0.7 * table.luck, seed, village=village, **shared)
        study = je.Study(table, **ROLES, covariates=["a", "b", "c"], cluster=cluster, propensity=0.5)
        return je.effects(study, nuisance="glm").varies

    # Were the rate one in five, more than five in ten would have a chance of 0.6%.
    assert (
        sum(varies(seed, "village") for seed in range(10))
        <= 5
        < sum(varies(seed, None) for seed in range(10))
    )


def test_the_levels_of_a_large_category_are_pooled():
    random = np.random.default_rng(2)
    effect, code = 0.4 * random.normal(size=200), random.integers(0, 200, 8000)
    table = trial(8000, lambda _: effect[code], shop=[f"shop {one}" for one in code])
    model = je.effects(je.Study(table, **ROLES, covariates=["x", "shop"], propensity=0.5), nuisance="glm")
    shops = pd.DataFrame({"x": 0.0, "shop": [*(f"shop {one}" for one in range(200)), "new"]})
    with pytest.warns(je.JaxencWarning, match="unseen"):
        predicted = model.predict(shops).gain.to_numpy()
    # A level's own estimate has a variance of 4/40. Pooled by the true spread it has one of 0.062.
    assert np.mean((predicted[:-1] - effect) ** 2) < 0.062 * (1 + 3 * np.sqrt(2 / 200))
    assert predicted[-1] == pytest.approx(table.groupby("encouraged").outcome.mean().diff()[1], abs=0.02)


def test_without_the_group_the_effects_are_averaged_over_it(model, table):
    either = np.sort([model.predict(table.assign(group=code)).gain for code in (0, 1)], axis=0)
    blind = model.predict(table.drop(columns="group")).gain
    assert ((either[0] - 1e-6 <= blind) & (blind <= either[1] + 1e-6)).all()
    miss = blind - model.predict(table).gain
    assert abs(miss.mean()) < 3 * miss.std() / np.sqrt(len(table))


def test_a_missing_column_is_named_and_an_empty_table_is_no_error(model, table):
    with pytest.raises(je.DataError, match="'x2'"):
        model.predict(table.drop(columns="x2"))
    assert model.predict(table.head(0)).shape == (0, 3)


def test_efficacy_is_blank_when_nobody_is_moved():
    table = trial(3000, lambda table: table.x).assign(treated=np.arange(3000) % 2)
    with pytest.warns(je.JaxencWarning, match="efficacy is blank"):
        predicted = je.effects(je.Study(table, **ROLES, covariates=["x"]), nuisance="glm").table
    assert predicted.efficacy.isna().all() and np.corrcoef(predicted.gain, table.x)[0, 1] > 0.9


AWKWARD = {
    "no covariates": lambda table: (table, {"covariates": []}),
    "a constant outcome": lambda table: (table.assign(outcome=5.0), {}),
    "one event": lambda table: (table.assign(outcome=(table.index == 3) * 1.0), {}),
    "everyone complies": lambda table: (table.assign(treated=table.encouraged), {}),
    "nobody is treated": lambda table: (table.assign(treated=0), {}),
    "thirty rows": lambda table: (table.head(30), {}),
    "six clusters": lambda table: (table.assign(town=table.index % 6), {"cluster": "town"}),
    "only a large category": lambda table: (table.assign(x=[f"s{row % 25}" for row in table.index]), {}),
    "blanks": lambda table: (table.assign(x=table.x.mask(table.index % 3 == 0)), {}),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_studies_give_gains_within_the_outcomes_range(case):
    table, settings = AWKWARD[case](trial(600, lambda table: 0.5 + table.x))
    model = je.effects(je.Study(table, **ROLES, **{"covariates": ["x"]} | settings), nuisance="glm")
    for predicted in (model.table, model.predict(table)):
        assert (predicted.gain.abs() <= np.ptp(table.outcome) + 1e-6).all()
        assert (predicted.responsiveness.abs() <= 1 + 1e-6).all()


def test_an_effect_that_lies_in_the_tail_keeps_its_size():
    """Few people buy, and the wildest outcomes are pulled in for learning, but not for the averages."""
    random, table = np.random.default_rng(3), trial(40_000, lambda table: 0)
    buys = random.random(40_000) < 0.004 + 0.016 * table.treated
    table["outcome"] = buys * random.lognormal(4, 0.8, 40_000)
    predicted = je.effects(je.Study(table, **ROLES, covariates=["x"], propensity=0.5), nuisance="glm").table
    effects = table.groupby("encouraged")[["outcome", "treated"]].mean().diff().loc[1]
    assert predicted.gain.mean() == pytest.approx(effects.outcome, rel=0.03)
    assert predicted.efficacy.mean() == pytest.approx(effects.outcome / effects.treated, rel=0.03)
