"""The short cuts of a large study, with their thresholds lowered: nothing leaks, and little is lost."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc import threads
from jaxenc.effect_model import fitting
from jaxenc.estimation import fold_fits
from jaxenc.estimation.crossfit import ALL_QUARTERS, CrossFit
from jaxenc.estimation.folds import seed_keys, shuffled_places
from jaxenc.estimation.splitting import places
from jaxenc.files.read import open_table
from jaxenc.learning import split_sizes
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.methods.catalogue import SPLITS
from jaxenc.learning.training import Outline, TrainingData

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROLES = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}


def study_of(table, **roles):
    return je.Study(table, **ROLES, covariates="x*", **roles)


@pytest.fixture(scope="module")
def table():
    return je.simulate("linear", 60_000, seed=3)


@pytest.fixture(params=[8_000, 20_000], ids=["one-source", "several-sources"])
def short_cuts(monkeypatch, request):
    monkeypatch.setattr(fold_fits, "MOST_TREE_ROWS", request.param // 2)
    monkeypatch.setattr(fold_fits, "ROWS_TO_TRAIN_ON", 1_000)
    monkeypatch.setattr(fitting, "MOST_ROWS", 20_000)


@pytest.mark.parametrize("fold", [0, 3])
def test_a_fold_that_is_left_out_reaches_no_nuisance_and_no_effect(table, short_cuts, fold):
    def learned(table):
        crossfit = CrossFit(study_of(table, propensity=0.5), nuisance="glm")
        effects = fitting.EffectFitter(crossfit)
        denoised = effects.denoise(ALL_QUARTERS, fold, False)[0]()
        assert effects._left_out(ALL_QUARTERS, fold) != fold
        return crossfit, crossfit.split_predictions(ALL_QUARTERS, fold)[1].outcome, denoised.gain

    crossfit, outcome, gain = learned(table)
    inside = crossfit.fold == fold
    shuffled = table.outcome.to_numpy().copy()
    shuffled[inside] = shuffled[inside][::-1]
    other, *changed = learned(table.assign(outcome=shuffled))
    np.testing.assert_array_equal(other.fold, crossfit.fold)
    np.testing.assert_array_equal(changed[0], outcome)
    np.testing.assert_array_equal(changed[1], gain)
    assert gain.shape[-1] == (~inside).sum()
    # A fold's own outcomes do not predict it, though they do predict others.
    moved = (other.predictions.outcome != crossfit.predictions.outcome).any(axis=0)
    assert not moved[inside].any() and moved[~inside].any()


def test_fits_to_single_folds_give_the_estimate_of_fits_to_all(table, short_cuts, monkeypatch):
    def gain():
        return je.evaluate(study_of(table), (table.x1 > 0).to_numpy() * 1.0, nuisance="glm").gain

    quick = gain()
    monkeypatch.setattr(fold_fits, "ROWS_TO_TRAIN_ON", 10**9)
    exact = gain()
    assert 0 < abs(quick.estimate - exact.estimate) < 0.25 * exact.se
    assert quick.se == pytest.approx(exact.se, rel=0.01)


def test_a_sample_keeps_clusters_whole_and_a_small_group_entire(table, monkeypatch):
    monkeypatch.setattr(split_sizes, "MOST_ROWS", 15_000)
    monkeypatch.setattr(split_sizes, "LEAST_OF_A_GROUP", 1_000)
    home = np.arange(len(table)) // 3
    study = study_of(table.assign(home=home, group=1 * (home < 500)), cluster="home")
    weights = split_sizes.sampling_weights(study, 0)
    assert (weights[home < 500] == 1).all()
    assert not np.ptp(weights.reshape(-1, 3), axis=1).any()
    assert abs(weights[home >= 500].mean() - 1) < 3 * np.sqrt(3 / 19_500)
    assert set(weights[home >= 500]) == {0, 4}


@pytest.mark.long
def test_a_policy_trained_on_a_sample_keeps_its_limits_and_reports_every_row(table, short_cuts, monkeypatch):
    monkeypatch.setattr(split_sizes, "MOST_ROWS", 20_000)
    monkeypatch.setattr(split_sizes, "LEAST_OF_A_GROUP", 1_000)
    fit = je.learn(study_of(table), "linear", [je.Budget(0.3)], nuisance="glm", frontier=False)
    new = je.simulate("linear", 200_000, seed=4)
    chance = fit.policy.probability(new)
    assert fit.rows == len(table)
    assert 0.3 - 5 * np.sqrt(0.21 / 20_000) < chance.mean() < 0.3 + 2 * np.sqrt(0.21 / 200_000)
    assert (
        abs(fit.gain.estimate - np.mean(chance * (new.true_outcome_1 - new.true_outcome_0))) < 3 * fit.gain.se
    )


@pytest.mark.long
def test_a_file_of_similar_size_compiles_nothing(table, caplog):
    def fit(rows):
        je.learn(study_of(table.head(rows)), "linear", [je.Budget(0.3)], nuisance="glm", frontier=False)

    fit(4_200)
    with jax.log_compiles():
        fit(6_000)
        assert "Compiling" not in caplog.text
        fit(6_200)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize("odd", ["0.25", "1e3", "007", "", "NA", "1,250.5", " 3.5 ", "5%", "inf"])
def test_a_long_column_of_measures_is_read_as_a_short_one_is(odd):
    cells = [odd, *map(repr, np.random.default_rng(0).normal(size=120_000).tolist())]

    def read(cells):
        table = open_table(pd.DataFrame({"x": pd.array(cells, "string[pyarrow]")}))
        try:
            return table.kind("x"), table.numbers("x")[:500].tobytes()
        except je.DataError:
            return "refused"

    assert read(cells) == read(cells[:500])


@pytest.mark.quick
@pytest.mark.parametrize("rows", [301, 4_200])
def test_padding_moves_nobody_to_another_fold(table, rows):
    study = study_of(table.head(rows))
    unpadded = shuffled_places(seed_keys(7)[0], jax.numpy.asarray(2 * study.group + study.arm))
    np.testing.assert_array_equal(places(study, 5, 7), unpadded)


@pytest.mark.quick
def test_a_program_that_was_compiled_ahead_is_not_compiled_again(table, caplog):
    study = study_of(table.head(700)).replace(covariates=["x1", "x2", "x7"])
    with caplog.at_level("DEBUG", "jax._src.dispatch"):
        je.learn(study, "linear", je.Budget(0.3), nuisance="glm", solver=je.Solver(rounds=13))
    finished = [message for message in caplog.messages if "Finished XLA compilation" in message]
    assert [sum(name in message for message in finished) for name in ("run_method", "solve_path")] == [1, 1]


@pytest.mark.parametrize(
    ("limits", "sampled"),
    [
        ([je.Budget(0.3)], True),
        ([je.Budget(0.3), je.TakeupParity(0.5)], True),
        ([je.TakeupParity(0.005)], False),
        ([je.Budget(0.3), je.Spend(0.3, prices={1: 1.0})], False),
    ],
)
def test_a_sample_widens_no_margin_by_over_a_hundredth_of_its_limit(table, limits, sampled, monkeypatch):
    monkeypatch.setattr(split_sizes, "LEAST_ROWS", 1_000)
    study = study_of(table)
    needed = split_sizes.rows_needed(StudyLimits(study, limits))
    assert (needed < 0.9 * len(table)) == sampled
    # The largest errors, in closed form: of a share, and of a gap between the groups' smaller arms.
    smaller = table.groupby(["group", "encouraged"]).size().groupby("group").min()
    errors = {je.Budget: 0.5 / len(table) ** 0.5, je.TakeupParity: 0.5 * (1 / smaller).sum() ** 0.5}
    wider = [
        1.645 * errors.get(type(one), 0) * ((len(table) / needed) ** 0.5 - 1) / one.limit for one in limits
    ]
    assert max(wider) == pytest.approx(0.01 if needed < len(table) else 0)


@pytest.mark.parametrize("method", ["pareto", "two-stage"])
@pytest.mark.parametrize("needed", [np.inf, 500])
def test_an_outline_has_the_shapes_of_the_split(method, needed, monkeypatch):
    monkeypatch.setattr(split_sizes, "LEAST_OF_A_GROUP", 100)
    table = je.simulate("linear", 3_000).assign(home=np.arange(3_000) // 2)
    study = study_of(table, cluster="home")
    limits = StudyLimits(study, [je.Spend(0.3, prices={1: 1.0}, on="takeup"), je.TakeupParity(0.1)])
    data = TrainingData(CrossFit(study, nuisance="glm"), limits, "linear", rows_needed=needed)
    reference = np.full(3_000, 0.5) if method == "pareto" else None
    for quarters in SPLITS[method]:
        real, outlined = (one.split(quarters, None, reference) for one in (data, Outline(data)))
        assert jax.eval_shape(lambda arrays: arrays, real) == outlined


def test_threads_change_nothing_in_reading_a_study(monkeypatch):
    table = je.simulate("linear", 4_000).round(3).astype(str)
    table.loc[5, "x2"], table.loc[::7, "x3"], table.loc[9, "x4"] = "1e6", "", "-999"
    table = table.assign(x11=np.resize(["a", "b", "NA"], 4_000), x12=np.resize(["yes", "no"], 4_000))
    in_turn = study_of(table)
    expected = in_turn.covariate_matrix
    monkeypatch.setattr(threads, "FEWEST_ROWS", 0)
    monkeypatch.setattr(threads, "_cores", lambda: 4)
    shared = study_of(table)
    assert shared.warnings == in_turn.warnings and len(shared.warnings) >= 3
    assert shared.covariate_encoder == in_turn.covariate_encoder
    np.testing.assert_array_equal(shared.covariate_matrix, expected)
