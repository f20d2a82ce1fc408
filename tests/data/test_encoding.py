import json

import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.files import limits
from jaxenc.study.encoding import Encoder

TRAINING = pd.DataFrame(
    {"x": [1, 2, 6, None], "town": ["b", "A", None, "a "], "owner": ["yes", "no", "no", "no"]}
)


@pytest.fixture
def encoder():
    fitted = Encoder.fit(
        TRAINING,
        TRAINING.columns,
    )
    return Encoder.from_dict(json.loads(json.dumps(fitted.to_dict())))


@pytest.mark.quick
def test_the_matrix_is_as_worked_by_hand(encoder):
    assert encoder.names == ("x", "x is blank", "town=A", "town=b", "town is blank", "owner")
    assert encoder.slices == {"x": slice(0, 2), "town": slice(2, 5), "owner": slice(5, 6)}
    spread = np.sqrt(14 / 3)
    expected = [
        [-2 / spread, 0, 0, 1, 0, 1.5],
        [-1 / spread, 0, 1, 0, 0, -0.5],
        [3 / spread, 0, 0, 0, 1, -0.5],
        [0, 1, 1, 0, 0, -0.5],
    ]
    np.testing.assert_allclose(
        encoder.transform(TRAINING[["owner", "town", "x"]]).matrix, expected, atol=1e-6
    )


def test_what_training_never_saw_is_handled_as_a_blank_and_counted(encoder):
    new = pd.DataFrame({"x": [3, 3, 600], "town": ["c", "C", "b"], "owner": ["maybe", "no", "yes"]})
    matrix, notes = encoder.transform(new)
    np.testing.assert_array_equal(matrix[:, 4], [1, 1, 0])
    assert matrix[0, 5] == 0
    told = " ".join(notes)
    assert "unseen in training ('c') in 2 rows" in told
    assert "'x' is far outside the range of the training data in 1 row, first '600' in data row 3" in told
    assert "'maybe'" in told


def test_a_change_of_units_inside_the_range_is_noticed():
    income = pd.DataFrame({"x": np.random.default_rng(0).uniform(0, 90_000, 200)})
    encoder = Encoder.fit(income, ["x"])
    assert encoder.transform(income[:100]).notes == ()
    assert "Check the units" in encoder.transform(income / 1000).notes[0]


def test_a_column_of_another_kind_is_refused(encoder):
    with pytest.raises(je.DataError, match="'owner' should hold numbers"):
        encoder.transform(TRAINING.assign(owner="tenant"))


def test_spellings_of_missing_carry_over_to_new_data():
    encoder = Encoder.fit(je.read_table({"x": ["1", "3", "-99", "refused"]}, missing=[-99, "refused"]), ["x"])
    for new in ({"x": [-99, 3]}, {"x": ["Refused", "3"]}):
        np.testing.assert_array_equal(encoder.transform(new).matrix, [[0, 1], [1, 0]])


def test_a_label_matches_however_a_file_has_typed_it():
    encoder = Encoder.fit({"zip": ["02134", "10001", "$10", "other"]}, ["zip"], categorical=["zip"])
    for new, level in (([2134.0], "02134"), (["10001.0"], "10001"), (["$10"], "$10")):
        assert encoder.names[encoder.transform({"zip": new}).matrix.argmax()] == f"zip={level}"


def test_a_column_that_was_constant_cannot_move_the_policy():
    matrix, notes = Encoder.fit({"year": [2020] * 3}, ["year"]).transform({"year": [2025]})
    assert matrix == 0
    assert "far outside" in notes[0]


def test_large_categories_become_codes(encoder):
    coded = encoder.with_codes(1)
    assert coded.code_columns == ((2, 3),)
    np.testing.assert_array_equal(coded.transform(TRAINING).matrix[:, 2], [1, 0, 2, 0])
    assert encoder.with_codes(2).code_columns == ()


def test_a_matrix_past_the_limit_is_refused(encoder, monkeypatch):
    monkeypatch.setattr(limits, "ENCODED_CELLS", 20)
    with pytest.raises(je.DataError, match="'town' takes the most"):
        encoder.transform(TRAINING)
