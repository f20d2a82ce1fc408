import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


def plain_score(table, policy, observed, model, estimator="doubly-robust"):
    total = 0
    for arm, chance, use in ((0, 1 - table.e, 1 - policy), (1, table.e, policy)):
        inverse, predicted = (table.R.eq(arm)) / chance, table[f"{model}{arm}"]
        total += (
            use
            * {
                "doubly-robust": predicted + inverse * (table[observed] - predicted),
                "direct": predicted,
                "inverse-propensity": inverse * table[observed],
            }[estimator]
        )
    return total


def plain_mean(table, score, rows=True):
    """A weighted mean, and each cluster's contribution to its error."""
    weight = table.weight * rows / np.sum(table.weight * rows)
    mean, clusters = np.sum(weight * score), table.cluster[weight > 0].nunique()
    return mean, (weight * (score - mean)).groupby(table.cluster).sum() * np.sqrt(clusters / (clusters - 1))


def assert_matches(found, mean, errors):
    assert (found.estimate, found.se) == pytest.approx((mean, np.linalg.norm(errors)), rel=1e-9)


@pytest.fixture(scope="module")
def table(draw):
    return draw(900, cluster_size=3, weighted=True)


@pytest.fixture(scope="module")
def study(table, study_of):
    return study_of(table, weights="weight", cluster="cluster")


@pytest.mark.quick
@pytest.mark.parametrize("estimator", ["doubly-robust", "direct", "inverse-propensity"])
def test_every_figure_equals_a_plain_estimator(table, study, truth_of, estimator):
    policy = stats.norm.cdf(table.b)
    costly = study.replace(minimize=True, treatment_cost=0.3, encouragement_cost=0.1)
    result = je.evaluate(costly, policy, estimator=estimator, nuisance=truth_of(table))
    takeup, takeup_0 = (plain_score(table, pi, "T", "p", estimator) for pi in (policy, 0))
    value = plain_score(table, policy, "Y", "m", estimator) + 0.3 * takeup + 0.1 * policy
    value_0 = plain_score(table, 0, "Y", "m", estimator) + 0.3 * takeup_0
    figures = {"value": value, "takeup": takeup, "encouraged": policy}
    for name, score in (figures | {"gain": value - value_0, "takeup_gain": takeup - takeup_0}).items():
        assert_matches(getattr(result, name), *plain_mean(table, score))
        first, second = (plain_mean(table, score, table.group == code) for code in (0, 1))
        assert_matches(getattr(result.groups["1"], name), *second)
        assert_matches(getattr(result.gap("1", "0"), name), second[0] - first[0], second[1] - first[1])
    assert any("hide the models' error" in text for text in result.warnings) == (estimator == "direct")


def test_a_comparison_is_paired(table, study, truth_of):
    first, second = table.b > 0, table.b > 0.2
    change = plain_score(table, 1.0 * first, "Y", "m") - plain_score(table, 1.0 * second, "Y", "m")
    assert_matches(
        je.compare(study, first, second, nuisance=truth_of(table)).value, *plain_mean(table, change)
    )


@pytest.mark.parametrize("policy", ["observed", "column:R"])
def test_the_observed_assignment_gives_the_outcomes_as_observed(table, study, truth_of, policy):
    result = je.evaluate(study, policy, nuisance=truth_of(table))
    assert_matches(result.value, *plain_mean(table, table.Y))
    assert_matches(result.takeup, *plain_mean(table, table["T"]))
    assert_matches(result.gain, *plain_mean(table, table.Y - plain_score(table, 0, "Y", "m")))


@pytest.mark.parametrize("nuisance", ["glm", "boosted"])
def test_results_do_not_depend_on_the_units(table, study_of, nuisance):
    gain = je.evaluate(study_of(table, propensity="e"), "everyone", nuisance=nuisance, folds=2).gain
    for scale, offset in ((1e-6, 0), (1e6, 0), (-1, 1e8)):
        changed = study_of(table.assign(Y=table.Y * scale + offset), propensity="e")
        found = je.evaluate(changed, "everyone", nuisance=nuisance, folds=2).gain
        assert (found.estimate / scale, found.se / abs(scale)) == pytest.approx(
            (gain.estimate, gain.se), 1e-4
        )


def test_few_clusters_get_students_interval_and_a_warning(draw, study_of):
    table = draw(600, propensity=lambda t: t.cluster % 2, cluster_size=50)
    result = je.evaluate(study_of(table, cluster="cluster", propensity=0.5), "everyone", nuisance="glm")
    shorter = min(result.gain.high - result.gain.estimate, result.gain.estimate - result.gain.low)
    assert 1 - 1e-9 < shorter / (stats.t.ppf(0.975, 10) * result.gain.se) < 1.1
    assert any("too few clusters in 'cluster': 12" in text for text in result.warnings)


def test_an_unknown_estimator_is_named(table, study, truth_of):
    with pytest.raises(je.DataError, match="Did you mean 'doubly-robust'"):
        je.evaluate(study, "everyone", estimator="doubly robust", nuisance=truth_of(table))


def test_a_tiny_group_gets_no_interval(draw, study_of):
    table = draw(600).astype({"group": str})
    table.loc[:3, "group"], table.loc[:3, "R"] = "<few>", [0, 1, 0, 1]
    result = je.evaluate(study_of(table), "everyone", nuisance="glm")
    loaded = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (
        loaded["groups"]["<few>"]["gain"]["low"] is None and loaded["groups"]["0"]["gain"]["low"] is not None
    )
    assert any("no interval is given: '<few>'" in text for text in result.warnings)
    assert "<few>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("propensity", "contradicted"), [("e", False), (0.5, True), (0.3, True), ("flipped", True)]
)
def test_a_given_propensity_is_checked_against_the_data(draw, study_of, propensity, contradicted):
    study = study_of(draw(3000).assign(flipped=lambda t: 1 - t.e), propensity=propensity)
    warnings = je.evaluate(study, "everyone", nuisance="glm").warnings
    assert any("contradict the given propensity" in text for text in warnings) == contradicted


def test_a_policy_that_knows_too_much_is_warned_of(table, study, truth_of):
    def warnings(policy):
        return " ".join(je.evaluate(study, policy, nuisance=truth_of(table)).warnings)

    def trained(on):
        return SimpleNamespace(probability=lambda rows: rows.a > 0, trained_on=on)

    assert "trained on these very rows" in warnings(trained(study.fingerprint))
    assert warnings(trained("other rows")) == " ".join(study.warnings)
    assert "tracks the study's encouragement" in warnings("column:T")


def test_a_policy_may_cover_the_dropped_rows_too(table, study_of):
    holed = table.assign(Y=table.Y.mask(table.index % 9 == 0))
    result = je.evaluate(study_of(holed, complete_cases=True), table.b > 0, nuisance="glm")
    assert (result.rows, result.rows_dropped) == (800, 100)
    assert result.encouraged.estimate == pytest.approx(np.mean(holed.dropna().b > 0))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("everybody", "Did you mean 'everyone'"),
        ("e", "Write 'column:e'"),
        ("column:a", "column 'a' holds"),
        (np.ones(5), r"shape \(5,\)"),
        (np.nan, "holds nan"),
        (None, "policy"),
    ],
)
def test_a_bad_policy_is_named(study, policy, message):
    with pytest.raises(je.DataError, match=message):
        je.evaluate(study, policy)
