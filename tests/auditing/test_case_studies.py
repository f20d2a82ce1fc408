from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxenc as je
from experiments.case_studies import stylised
from jaxenc.files.decoding import read_toml

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def people():
    return je.simulate("stylised", 1_000_000).eval("responsiveness = true_takeup_1 - true_takeup_0")


@pytest.fixture(scope="module")
def figures(people):
    return stylised.table(people)


def test_the_stylised_table_at_a_million_draws(figures):
    assert list(figures.values()) == pytest.approx([0.218, 0.215, 0.110, 0.0, 0.060, 0.028, 0.105], abs=0.003)


@pytest.mark.parametrize(("group", "proxy_mean"), [(0, 2), (1, -2)])
def test_the_stylised_group_means_have_their_closed_forms(people, group, proxy_mean):
    own = people[people["group"] == group]
    overall = 0.5 * stats.norm.cdf(0.18 * proxy_mean / np.sqrt(1 + 0.18**2 + 0.9**2))
    assert abs(own["responsiveness"].mean() - overall) < 4 * own["responsiveness"].sem()
    miss = own["responsiveness"] - stylised.expected_responsiveness(own["shared"], proxy_mean)
    by_shared = miss.groupby(pd.qcut(own["shared"], 10))
    assert (by_shared.mean().abs() < 4 * by_shared.sem()).all()


def test_blindness_costs_no_more_than_the_stylised_bound(people, figures):
    distance = np.abs(
        people["responsiveness"] * people["true_efficacy"] - stylised.blind_score(people)
    ).mean()
    spread = stats.foldnorm.mean(2)
    bound = 0.5 * 0.18 * people["true_efficacy"].mean() * spread / np.sqrt(2 * np.pi)
    assert 0 < figures["gain"] - figures["gain, blind"] <= distance <= bound


def configured(path, name):
    settings = read_toml(CONFIGS / name)
    return je.Study(
        path, **{key: value for key, value in settings.items() if key not in ("budget", "fit", "note")}
    )


@pytest.mark.long
def test_oregon_take_up_by_race_matches_the_working_paper(quiet_audit, real_study):
    groups = quiet_audit(configured(real_study("oregon.csv"), "oregon.toml")).tables()["groups"]
    published, se = np.array([0.240, 0.302]), np.array([0.016, 0.007])
    assert (np.abs(groups["responsiveness"] - published) < se).all()


@pytest.mark.long
def test_job_corps_effects_average_to_the_reference(quiet_audit, real_study):
    groups = quiet_audit(configured(real_study("jobcorps.csv"), "jobcorps.toml")).tables()["groups"]
    takeup, earnings = np.average(groups[["responsiveness", "score"]], axis=0, weights=groups["rows"])
    assert takeup == pytest.approx(0.347, abs=0.009) and earnings == pytest.approx(20.2, abs=3.9)


@pytest.mark.long
def test_the_simulated_config_finds_the_simulators_driver(quiet_audit):
    assert quiet_audit(configured(je.simulate("snap", 20_000), "snap-simulated.toml")).driver == "takeup"
