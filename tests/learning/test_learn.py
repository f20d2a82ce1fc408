import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from flax import linen, nnx
from scipy.optimize import linprog

import jaxenc as je
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.learning.methods.catalogue import SPLITS
from jaxenc.sweeps.truth import draw_population

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
LIMITS = [je.Budget(0.3), je.TakeupParity(0.15)]


@pytest.fixture(scope="module")
def table():
    return je.simulate("minority", 4000)


@pytest.fixture(scope="module")
def people():
    return je.simulate("minority", 100_000, seed=1)


@pytest.fixture(scope="module")
def learn(table, study_of):
    def run(constraints=LIMITS, data=table, minimize=False, **settings):
        return je.learn(
            study_of(data, minimize=minimize), constraints=constraints, nuisance="glm", **settings
        )

    return run


@pytest.fixture(scope="module")
def fit(learn):
    return learn()


@pytest.mark.quick
def test_the_figures_describe_what_the_policy_does_for_new_people(fit, people, truth):
    gain, encouraged, gap = truth(fit.policy, people)
    assert abs(gain - fit.gain.estimate) < 3 * fit.gain.se
    # One run may break a limit by chance. The rate at which it does is tested with the sweeps.
    assert 0.25 < encouraged <= 0.3 and gap <= 0.15 + fit.gap("0", "1").takeup.se
    assert fit.beats_random and fit.findings[0].startswith("Targeting beats random")
    assert (fit.limits.effective < fit.limits.requested).all() and fit.limits.vouched.all()
    assert {"nobody", "everyone", "observed", "random at the same rate", "unconstrained"} <= set(
        fit.comparisons.policy
    )
    assert set(json.loads(json.dumps(fit.to_dict(), allow_nan=False))["groups"]) == {"0", "1"}


def test_the_papers_method_keeps_the_limits_too(learn, people, truth):
    fit = learn(policy="linear", denoise=False, frontier=False)
    gain, encouraged, gap = truth(fit.policy, people)
    assert abs(gain - fit.gain.estimate) < 3 * fit.gain.se and 0.25 < encouraged <= 0.3 and gap <= 0.15


def test_the_single_rule_needs_no_lottery_and_keeps_the_limits(fit, table, people, truth):
    assert set(fit.deterministic.probability(people)) == {0, 1}
    assert fit.deterministic.probability(table).mean() <= 0.3
    figure = fit.deterministic_performance.gain
    assert abs(truth(fit.deterministic, people)[0] - figure.estimate) < 3 * figure.se


def test_the_frontier_trades_gain_for_a_narrower_gap(fit):
    frontier = fit.frontier[~fit.frontier.chosen].sort_values("limit")
    assert frontier.gain.iloc[-1] > frontier.gain.iloc[0]
    assert np.corrcoef(frontier.limit, frontier.takeup_gap)[0, 1] > 0.95
    np.testing.assert_allclose(frontier["takeup: 0"] - frontier["takeup: 1"], frontier.takeup_gap)
    assert fit.frontier[fit.frontier.chosen].gain.item() == fit.gain.estimate


@pytest.mark.long
@pytest.mark.parametrize("denoise", [False, True])
def test_noise_is_not_presented_as_targeting(learn, table, denoise):
    """On its training rows a policy trained on these raw scores shows a gain of several standard errors."""
    gains, claims = [], 0
    for seed in range(12):
        noise = table.assign(outcome=np.random.default_rng(seed).normal(size=4000))
        fit = learn(data=noise, policy="linear", denoise=denoise, seed=seed)
        # A policy that encourages nobody has neither gain nor error.
        gains.append(fit.gain.estimate and fit.gain.estimate / fit.gain.se)
        claims += fit.beats_random
        assert fit.beats_random or not fit.findings[0].startswith("Targeting beats")
    assert abs(np.mean(gains)) < 3 / np.sqrt(12) and claims <= 2


def test_units_and_offsets_change_nothing(fit, learn, table):
    moved = learn(data=table.assign(outcome=1e9 + 1e6 * table.outcome))
    assert np.abs(moved.policy.probability(table) - fit.policy.probability(table)).mean() < 0.01
    assert moved.gain.estimate / 1e6 == pytest.approx(fit.gain.estimate, abs=0.2 * fit.gain.se)


@pytest.mark.long
def test_an_outcome_to_lower_keeps_its_own_sign(fit, learn, table):
    lowered = learn(data=table.assign(outcome=-table.outcome), minimize=True, frontier=False)
    assert lowered.gain.estimate == pytest.approx(-fit.gain.estimate, abs=0.2 * fit.gain.se)
    assert lowered.beats_random and "an improvement" in lowered.findings[1]


def test_a_limit_too_small_to_vouch_for_gets_a_cautious_policy_and_a_warning(learn):
    fit = learn([je.Budget(0.3), je.TakeupParity(0.01)])
    (warning,) = (text for text in fit.warnings if "cannot vouch" in text)
    smallest, rows = re.search(r"vouch for is ([\d.]+)\. .* about ([\d,]+) rows", warning).groups()
    error = fit.gap("0", "1").takeup.se
    assert 1.5 * error < float(smallest) < 3.5 * error
    assert int(rows.replace(",", "")) == pytest.approx(4000 * (float(smallest) / 0.01) ** 2, rel=0.3)
    assert abs(fit.limits.training[1]) < 0.001 and list(fit.limits.vouched) == [True, False]


@pytest.mark.long
def test_limits_that_cannot_be_met_come_with_a_range_that_can(learn, table):
    with pytest.raises(je.InfeasibleError, match="take-up floor can be from 0 to") as caught:
        learn([je.Budget(0.1), je.TakeupFloor(0.5)], method="naive", frontier=False)
    highest = caught.value.attainable["take-up floor"][1]
    response = np.sort(table.true_takeup_1 - table.true_takeup_0)
    assert highest == pytest.approx(table.true_takeup_0.mean() + response[-400:].sum() / 4000, abs=0.03)
    fit = learn([je.Budget(0.1), je.TakeupFloor(highest - 0.002)], method="naive", frontier=False)
    assert fit.limits.training[1] >= highest - 0.00201
    assert any("no margin" in text for text in fit.warnings)


@pytest.mark.long
def test_certified_passes_its_own_test_or_declines(learn, people, truth):
    """One run may break a limit by chance. The rate at which it does is tested with the sweeps."""
    fit = learn(method="certified")
    _, encouraged, gap = truth(fit.policy, people)
    assert fit.limits.vouched.all() and (fit.limits.training < fit.limits.requested).all()
    assert 0.1 < encouraged <= 0.3 and gap <= 0.15 + fit.gap("0", "1").takeup.se
    with pytest.raises(je.InfeasibleError, match=r"smallest limit .* would need about") as caught:
        learn([je.Budget(0.3), je.TakeupParity(0.01)], method="certified")
    assert caught.value.attainable["take-up gap"][0] > 0.03


@pytest.mark.long
def test_two_stage_tightens_by_the_error_of_half_the_rows(fit, learn):
    limits = learn(method="two-stage").limits
    assert 0.3 - limits.effective[0] == pytest.approx(1.645 * np.sqrt(0.3 * 0.7 / 2000), rel=0.1)
    assert 0.15 - limits.effective[1] == pytest.approx(
        1.645 * np.sqrt(2) * fit.gap("0", "1").takeup.se, rel=0.25
    )


@pytest.mark.long
def test_two_stage_does_not_refuse_limits_that_only_its_split_misses(learn):
    fit = learn(
        [je.Budget(0.02), je.TakeupParity(0.01)],
        je.simulate("no-gap", 2000),
        method="two-stage",
        frontier=False,
    )
    assert (
        fit.settings["method"] == "one-stage" and (fit.limits.training <= fit.limits.requested + 1e-6).all()
    )
    assert any("no policy that meets the limits on its second split" in warning for warning in fit.warnings)
    assert any("cannot vouch for the take-up gap of 0.01" in warning for warning in fit.warnings)


@pytest.mark.long
def test_pareto_spends_its_allowance_on_the_gap(learn):
    loose = [je.Budget(0.3), je.TakeupParity(1.0)]
    small, large = (learn(loose, method="pareto", allowance=allowance) for allowance in (0.01, 0.1))
    assert large.limits.training[1] < small.limits.training[1] - 0.03
    loss = large.comparisons.set_index("policy").loc["without gap limits"]
    assert loss.difference_low < -0.1 < loss.difference_high
    assert any("allowed to lose 0.1 against the reference" in finding for finding in large.findings)
    assert not any("allowance" in warning for warning in large.warnings)
    with pytest.raises(je.InfeasibleError, match="Raise the allowance"):
        learn([je.Budget(0.3), je.TakeupParity(0.01)], method="pareto", allowance=0.01)


@pytest.mark.long
def test_pareto_improves_on_the_status_quo_a_column_and_a_saved_policy(
    learn, fit, table, people, truth, tmp_path
):
    fit.policy.save(tmp_path / "policy.json")
    data = table.assign(rule=(table.x1 > 0.6) * 1)
    new_chances = {
        "observed": people.true_propensity,
        "column:rule": (people.x1 > 0.6) * 1,
        je.load(tmp_path / "policy.json"): fit.policy.probability(people),
    }
    for reference, chance in new_chances.items():
        better = learn(
            [je.Budget(0.6), je.TakeupParity(1.0)],
            data,
            method="pareto",
            reference=reference,
            allowance=0.02,
            frontier=False,
        )
        gain, _, gap = truth(better.policy, people)
        old_gain, _, old_gap = truth(SimpleNamespace(probability=lambda _, chance=chance: chance), people)
        change = better.comparisons.set_index("policy").loc["reference"]
        assert gain > old_gain - 0.02 - 1.5 * (change.difference_high - change.difference), reference
        assert gap < old_gap, reference
        # The saved policy was fitted to these rows, and it takes their raw scores to match it on them.
        warned = any("trained on the raw scores" in warning for warning in better.warnings)
        assert warned == (not better.settings["denoise"]) == (not isinstance(reference, str)), reference


def test_pareto_warns_when_its_allowance_held_only_by_overfitting(study_of):
    table = je.simulate("minority", 1500)
    noise = np.random.default_rng(0).normal(size=(1500, 150))
    table = table.join(pd.DataFrame(noise).add_prefix("x_noise"))
    best = (table.true_outcome_1 - table.true_outcome_0 > 0.8).to_numpy(float)
    settings = {"method": "pareto", "reference": best, "allowance": 0.01, "frontier": False}
    fit = je.learn(study_of(table), "linear", [je.Budget(0.4)], denoise=False, nuisance="glm", **settings)
    assert any("beyond the allowance of 0.01 by more than chance" in warning for warning in fit.warnings)


def test_a_dearer_gap_is_a_narrower_one(table, study_of):
    frontier = je.frontier(study_of(table), policy="threshold", penalties=[0, 1, 100], nuisance="glm")
    gaps = frontier.takeup_gap
    assert gaps[0] > gaps[1] > gaps[2] and frontier.takeup_gap_low[2] < 0 < frontier.takeup_gap_high[2]


@pytest.mark.long
def test_many_groups_weights_clusters_and_the_users_own_moment_combine(table, study_of):
    random = np.random.default_rng(0)
    data = table.assign(
        group=pd.cut(table.x1 + random.normal(size=4000), [-9, -1, 0, 1, 9], labels=list("abcd")),
        weight=random.uniform(0.5, 2, 4000),
        home=np.arange(4000) // 2,
        cost=np.exp(0.5 * table.x2),
    )
    study = study_of(data, weights="weight", cluster="home")
    constraints = [je.EncouragementParity(0.1), je.MomentLimit("cost", 0.3), je.Budget(0.2, group="d")]
    fit = je.learn(study, constraints=constraints, method="one-stage", nuisance="glm", frontier=False)
    chance = fit.policy.probability(data)
    rates = [np.average(chance, weights=data.weight * (data.group == label)) for label in "abcd"]
    measured = [np.ptp(rates), np.average(chance * data.cost, weights=data.weight), rates[3]]
    np.testing.assert_allclose(fit.limits.training, measured, atol=1e-4)
    assert (fit.limits.training <= fit.limits.effective + 1e-5).all() and fit.beats_random


def test_the_range_of_the_gap_matches_the_truth(people, study_of):
    study = study_of(people[:20_000], features=["x1", "group"])
    (row,) = je.takeup_gap_range(study, nuisance="glm").itertuples()
    means = people.groupby("group")[["true_takeup_0", "true_takeup_1"]].mean()
    ends = means.true_takeup_0[0] - means.true_takeup_1[1], means.true_takeup_1[0] - means.true_takeup_0[1]
    assert abs(row.least - ends[0]) < 0.75 * (row.least_high - row.least_low)
    assert abs(row.most - ends[1]) < 0.75 * (row.most_high - row.most_low)
    assert row.smallest_absolute == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "two_stage"}, "Did you mean 'two-stage'"),
        ({"confidence": 95}, "confidence is 95"),
        ({"allowance": 0.1}, "belong to the pareto method"),
        ({"constraints": [0.3]}, r"je.Budget\(0.3\)"),
        ({"policy": "mpl"}, "Did you mean 'mlp'"),
    ],
)
def test_mistakes_are_named(learn, settings, message):
    with pytest.raises(je.DataError, match=message):
        learn(**settings)


@pytest.mark.slow
@pytest.mark.parametrize(("simulator", "policy"), [("linear", "linear"), ("nonlinear", "mlp")])
def test_at_20000_rows_it_gains_95_percent_of_the_best_possible(simulator, policy, study_of, truth):
    population = draw_population(SIMULATORS[simulator], 20_000, sees_group=False)
    rows = np.isin(np.array(population.names)[population.layout.column("owner")], ["budget", "takeup_gap"])
    contrast = population.layout.contrast[rows]
    limits = np.array([0.3, 0.15, 0.15]) - contrast @ population.base[1:]
    best = linprog(-population.lift[0], contrast @ population.lift[1:], 20_000 * limits, bounds=(0, 1))
    people = pd.DataFrame(population.features.T, columns=SIMULATORS[simulator].covariates)
    shares = []
    for seed in range(3):
        study = study_of(je.simulate(simulator, 20_000, seed=seed))
        fit = je.learn(study, policy, LIMITS, method="naive", frontier=False)
        shares.append(population.lift[0] @ fit.policy.probability(people) / -best.fun)
    assert np.mean(shares) >= 0.95


@pytest.mark.slow
def test_the_interval_for_targeting_covers_zero_when_everyone_gains_alike(study_of):
    """Without the allowance for folds that train each other, these ratios have a spread of 1.3."""
    table, ratios = je.simulate("minority", 2000), []
    for seed in range(200):
        outcome = np.random.default_rng(seed).normal(size=2000) + 0.3 * table.encouraged
        study = study_of(table.assign(outcome=outcome), group=None)
        fit = je.learn(study, constraints=je.Budget(0.3), method="naive", nuisance="glm", seed=seed)
        row = fit.comparisons.set_index("policy").loc["random at the same rate"]
        ratios.append(1.96 * row.difference / (row.difference_high - row.difference))
    assert abs(np.mean(ratios)) < 3 / np.sqrt(200) and abs(np.std(ratios) - 1) < 3 / np.sqrt(400)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "denoise", "risk", "runs"),
    [
        ("calibrated", True, 0.05, 256),
        pytest.param("calibrated", False, 0.075, 1000, marks=pytest.mark.slow),
        pytest.param("certified", False, 0.05, 1000, marks=pytest.mark.slow),
        pytest.param("certified", True, 0.05, 1000, marks=pytest.mark.slow),
    ],
)
def test_the_limits_hold_on_new_people(method, denoise, risk, runs, tmp_path):
    """``risk`` is what the method promises. With no margin, a limit is broken in about two runs of three."""
    config = {"simulators": "minority", "rows": 2000, "methods": method, "denoise": denoise, "seeds": runs}
    config |= {"first_seed": 7000, "population": 200_000, "limits": {"budget": 0.3, "takeup_gap": 0.15}}
    results = je.sweep(config, tmp_path)
    assert (results.status == "ok").mean() > 0.5 and results.gain.mean() > results.best_gain.mean() / 2
    assert results.broke.fillna(False).mean() <= risk + 2 * np.sqrt(risk * (1 - risk) / runs)


class Dropout(linen.Module):
    @linen.compact
    def __call__(self, features, deterministic):
        hidden = linen.Dropout(0.1)(linen.relu(linen.Dense(8)(features)), deterministic)
        return linen.Dense(1)(hidden)


def dropout(features, rngs):
    layers = (
        nnx.Linear(features, 8, rngs=rngs),
        nnx.relu,
        nnx.Dropout(0.1, rngs=rngs),
        nnx.Linear(8, 1, rngs=rngs),
    )
    return nnx.Sequential(*layers)


@pytest.mark.slow
@pytest.mark.parametrize("model", [dropout, Dropout(), je.Threshold()], ids=["nnx", "linen", "threshold"])
@pytest.mark.parametrize("method", SPLITS)
def test_every_method_takes_every_kind_of_model(learn, method, model, people, truth):
    allowance = {"allowance": 0.15} if method == "pareto" else {}
    fit = learn(policy=model, method=method, frontier=False, **allowance)
    assert fit.beats_random and (fit.limits.training <= fit.limits.requested + 1e-5).all()
    assert truth(fit.policy, people)[2] < 0.15 + 3 * fit.gap("0", "1").takeup.se
