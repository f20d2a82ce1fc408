"""Drawing whom to encourage, with a policy whose chances are a column of the table."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxenc as je

ROWS = 4_000


class Given(je.Policy):
    kind = "given"
    columns = ("chance",)

    def _probability(self, table):
        return table.numbers("chance"), ()

    def _state(self):
        raise NotImplementedError

    @classmethod
    def _restore(cls, meta, arrays, model):
        raise NotImplementedError


@pytest.fixture
def people():
    return pd.DataFrame({"id": [f"{n:05d}" for n in range(ROWS)], "chance": [0, 0.2, 0.7, 1] * (ROWS // 4)})


@pytest.mark.quick
@pytest.mark.parametrize("id", [None, "id"])
def test_draws_follow_the_chances_and_the_seed(id, people):
    first, again, other = (Given().assign(people, seed=seed, id=id) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    for chance, rows in people.groupby("chance").indices.items():
        # Independent seeds agree on a 1 with the chance squared.
        for drawn, expected in ((first, chance), (first * other, chance**2)):
            assert abs(drawn[rows].mean() - expected) <= 4 * np.sqrt(expected * (1 - expected) / len(rows))


@pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
@pytest.mark.parametrize("at_most", [None, 1_300])
def test_with_an_id_neither_order_nor_form_matters(at_most, people):
    expected = Given().assign(people, id="id", at_most=at_most)
    shuffled = people.sample(frac=1, random_state=0)
    semicolons = io.StringIO(shuffled.rename(columns=str.upper).to_csv(sep=";", decimal=","))
    for form in (shuffled, shuffled.astype({"id": int}), shuffled.astype({"id": float}), semicolons):
        np.testing.assert_array_equal(
            Given().assign(form, id="id", at_most=at_most), expected[shuffled.index]
        )


def test_a_persons_draw_does_not_depend_on_who_else_is_listed(people):
    np.testing.assert_array_equal(
        Given().assign(people[500:], id="id"), Given().assign(people, id="id")[500:]
    )


def test_draws_never_change_between_versions():
    drawn = Given().assign({"id": list("abcdefghijklmnop"), "chance": [0.5] * 16}, id="id", seed=7)
    assert "".join(map(str, drawn)) == "0111100100001111"


@pytest.mark.parametrize("at_most", [0, 400, 1_300])
def test_with_no_plan_for_a_shorter_list_at_most_thins_in_proportion_and_says_so(at_most, people):
    with pytest.warns(je.JaxencWarning, match="thinned in proportion"):
        kept = Given().assign(people, at_most=at_most)
    assert kept.sum() == at_most
    assert (kept <= Given().assign(people)).all()
    for chance, rows in people.groupby("chance").indices.items():
        expected = chance * at_most / people.chance.sum()
        assert abs(kept[rows].mean() - expected) <= 4 * np.sqrt(expected * (1 - expected) / len(rows))
    assert abs(kept[: ROWS // 2].sum() - at_most / 2) <= 2 * np.sqrt(at_most)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"chanse": [1]}, {}, "'chance' is not in the data. Did you mean 'chanse'"),
        ({"chance": [1, 1], "id": ["a", "A "]}, {"id": "id"}, "duplicate: 'a' is in data row 1 and 1 more"),
        ({"chance": [1, 1], "id": ["a", ""]}, {"id": "id"}, "blank in data row 2"),
        ({"chance": [1, None]}, {}, "no valid probability for data row 2"),
        ({"chance": [1]}, {"at_most": -1}, "at_most"),
        ({"chance": [1]}, {"seed": 0.5}, "seed"),
    ],
)
def test_bad_input_is_refused(table, options, message):
    with pytest.raises(je.DataError, match=message):
        Given().assign(table, **options)


def test_nobody_to_assign(people):
    assert Given().assign(people.head(0), id="id").shape == (0,)
