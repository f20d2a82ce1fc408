"""Covariates that follow from the outcome or the take-up, and honest ones that predict them as well."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxenc as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
ROWS = 4000


def people(seed=0, *, targeting=0.0, effect=0.8, cluster_size=1):
    rng, village = np.random.default_rng(seed), np.arange(ROWS) // cluster_size
    table = pd.DataFrame({name: rng.normal(size=ROWS) for name in ("age", "noise", "luck")})
    table["village"], table["ability"] = village, rng.normal(size=ROWS)[village]
    table["u"], table["site"] = rng.random(ROWS), village % 4
    table["offer"] = (rng.random(ROWS)[village] < expit(targeting * table.ability)) * 1
    table["took"] = (rng.random(ROWS) < 0.1 + 0.6 * table.offer) * 1
    table["earned"] = table.ability + effect * table.took + 0.15 * table.luck
    table["bought"] = (table.earned > 1) * 1
    table["spent"] = table.bought * rng.gamma(2, 20, ROWS)
    table["answered"] = table.earned.where(rng.random(ROWS) < 0.7)
    return table


def alarms(table, outcome, column, **settings):
    roles = {"encouragement": "offer", "treatment": "took", "outcome": outcome}
    study = je.Study(table.assign(suspect=column), **roles, covariates=["age", "suspect"], **settings)
    return [text for text in study.warnings if "give away" in text or "nearly copies" in text]


def dates(table):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta((300 * table.u).round(), "D")


LEAKS = {
    "spending": ("bought", lambda t: t.spent),
    "items, zero when spending is": ("spent", lambda t: t.bought * np.ceil(9 * t.u)),
    "date for most buyers": ("bought", lambda t: dates(t).where((t.bought == 1) & (t.noise > -1))),
    "label for some buyers": ("spent", lambda t: t.site.map("till {}".format).where(t.bought * t.u > 0.6)),
    "coupon for some buyers": ("bought", lambda t: (t.bought * t.u > 0.6) * 1),
    "reason for not buying": (
        "bought",
        lambda t: t.site.map("why {}".format).where(t.u * (1 - t.bought) > 0.5),
    ),
    "monotone": ("earned", lambda t: np.exp(3 * t.earned)),
    "folded": ("bought", lambda t: np.where(t.bought, t.u, np.sign(t.noise) * (1 + t.u))),
    "what was cut": ("bought", lambda t: t.earned),
    "noisy copy": ("earned", lambda t: t.earned + 0.6 * t.noise),
    "blank outcomes": ("answered", lambda t: np.exp(3 * t.earned)),
    "classes attended": ("took", lambda t: t.took * np.ceil(t.u**3 * 30)),
    "noisy take-up": ("took", lambda t: t.took + 0.35 * t.noise),
    "certificate for some": ("took", lambda t: dates(t).where(t.took * t.u > 0.7)),
}


@pytest.mark.parametrize("kind", LEAKS)
def test_a_leak_is_named(kind):
    target, column = LEAKS[kind]
    (warning,) = alarms(people(), "earned" if target == "took" else target, column)
    assert "Column 'suspect'" in warning and repr(target) in warning


def test_an_exact_leak_needs_no_effect_to_show():
    assert alarms(people(effect=0), "bought", lambda t: t.spent)


def test_a_predictor_that_moved_within_randomised_strata_is_named():
    assert alarms(people(), "earned", lambda t: t.earned + t.offer + 0.5 * t.noise, strata="site")


HONEST = {
    "last year's earnings": ("earned", lambda t: t.ability + 0.3 * t.noise),
    "almost this year's": ("earned", lambda t: t.ability),
    "last year's spending": ("spent", lambda t: (t.ability > 1) * 50 * t.u),
    "had bought already": ("bought", lambda t: (t.ability > 1.4) * 1),
    "date of an earlier purchase": ("bought", lambda t: dates(t).where(t.ability > 1.4)),
}
DESIGNS = {
    "random": ({}, {}),
    "stratified": ({}, {"strata": "site"}),
    "clustered": ({"cluster_size": 40}, {"cluster": "village"}),
    "aimed at the others": ({"targeting": -1.0}, {}),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", HONEST)
def test_an_honest_predictor_is_not(kind, design):
    drawn, settings = DESIGNS[design]
    assert not alarms(people(**drawn), *HONEST[kind], **settings)


@pytest.mark.parametrize("kind", list(HONEST)[:3])
def test_nor_is_a_lagged_amount_by_which_encouragement_was_aimed(kind):
    assert not alarms(people(targeting=1.0), *HONEST[kind])


def test_the_arms_clear_a_lagged_outcome_that_is_nearly_a_copy():
    table = people(effect=0.1)
    assert np.corrcoef(table.ability, table.earned)[0, 1] > 0.98
    assert not alarms(table, "earned", table.ability)
    assert alarms(table, "earned", table.earned + 0.15 * table.noise)


def test_a_rule_for_the_encouragement_is_no_leak():
    table = people().assign(offer=lambda t: (t.ability > 0) * 1, took=lambda t: t.offer * (t.u < 0.98))
    assert not alarms(table, "noise", table.ability)
