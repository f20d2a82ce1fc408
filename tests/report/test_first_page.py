"""The first page says what the results hold, in sentences of one claim. All data are simulated."""

import html
import re

import pytest

import jaxenc as je
from jaxenc.datasets.demo import OUTREACH_PRICES, outreach_data
from jaxenc.report.html import render
from jaxenc.report.layouts import first_page
from jaxenc.wording.sentences import Sentence, templates
from jaxenc.wording.weights import ORDER, by_weight

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")


def sentences(*results):
    headline, blocks = first_page(results)
    return [*headline, *(sentence for block in blocks for sentence in block.sentences)]


def figure(pattern, said):
    return float(re.search(pattern, " ".join(said)).group(1).replace(",", ""))


@pytest.fixture(scope="module")
def study():
    return je.Study(
        outreach_data(9000),
        encouragement="offer",
        control="none",
        treatment="claimed",
        outcome="debt",
        group="age",
        covariates=["online", "bill"],
        minimize=True,
        labels={"debt": "energy debt", "online": "<internet>"},
        value_labels={"age": {"65+": "older people", "under 65": "younger people"}},
    )


@pytest.mark.long
def test_it_tells_who_why_how_much_and_whether_the_groups_end_closer(study, monkeypatch):
    monkeypatch.setattr("jaxenc.learning.comparisons.default_policy", lambda procedure: None)
    limits = [je.Spend(total=100_000, of=50_000, prices=OUTREACH_PRICES), je.TakeupParity(0.01)]
    fit = je.learn(study, je.Tree(2), limits, method="naive", nuisance="glm", folds=3, frontier=False)
    said = sentences(je.audit(study, nuisance="glm"), fit)
    assert all(one.count(". ") == 0 and "interval" not in one for one in said)
    count, fall = (
        figure("Encourage about (.*?) of the 50,000", said),
        figure(r"debt falls by about ([\d,]+)", said),
    )
    assert (count, fall) == pytest.approx(
        (5e4 * fit.encouraged.estimate, -5e4 * fit.gain.estimate), rel=0.005
    )
    assert figure("It costs about (.*?) at", said) == pytest.approx(100_000, rel=0.05)
    # In truth, take-up is 0.12 + 0.08 × the share online, which is 0.6 higher among the younger.
    assert figure("closer than with nobody encouraged, when the gap is (.*?) ", said) == pytest.approx(
        4.8, abs=3.6
    )
    assert figure("no limit on the gap would leave it at (.*?) ", said) > 15
    assert "For energy debt, lower is better." in said and any("The cause is take-up" in one for one in said)
    assert "Encouragement has a better effect for younger people than for older people." in said
    page = render(fit).partition('id="findings"')[0]
    assert "<internet>" not in page and "<internet> is no" in html.unescape(page) and "visit" in page


def test_it_does_not_recommend_what_the_study_does_not_support(study):
    harmful = je.evaluate(study.replace(minimize=False), "arm:visit", nuisance="glm")
    assert sentences(harmful)[1] == "It would make energy debt worse."
    unrelated = je.evaluate(study.replace(outcome="household", labels={}), "arm:letter", nuisance="glm")
    assert sentences(unrelated)[1] == "The study does not show that this would improve household."


@pytest.mark.quick
def test_warnings_come_in_order_of_weight():
    assert set(ORDER) - {None} <= set(templates())
    given = [
        Sentence.of(code, code)
        for code in ("propensities-clipped", "rows-dropped", "limit-not-vouched", "covariate-leaks")
    ]
    assert by_weight([*given, *given]) == given[::-1]
