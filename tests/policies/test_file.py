"""The policy file opens as it was saved or not at all, and never runs what it names."""

import contextlib
import copy
import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxenc as je
from jaxenc.files import limits
from jaxenc.policies import file
from jaxenc.policies.partition import PartitionPolicy
from jaxenc.policies.policy import to_bytes
from jaxenc.policies.scorecard import Axis, ScorecardPolicy
from jaxenc.study.encoding import Encoder

pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200, phases=[Phase.generate])
PEOPLE = pd.DataFrame({"x": [0.0, 1.0, 2.0, None], "town": ["a", "b", "a", "c"], "now": [0, 1, 1, 0]})


def tree():
    nodes = {
        "children": np.array([[1, 2], [-1, -1], [-1, -1]]),
        "feature": np.zeros(3, int),
        "threshold": np.full(3, 0.1),
        "chance": np.array([0, 0.25, 1]),
    }
    return PartitionPolicy(Encoder.fit(PEOPLE, ["x", "town"]), nodes, "a fingerprint")


def scorecard():
    return ScorecardPolicy([Axis("town", ("a", "b", "c"))], np.array([[0, 0, 1], [0, 1, 1]]), "now")


def mixture():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(0, 2, (200, 3)), columns=["r", "t", "y"])
    table = table.assign(x=random.normal(size=200), town=random.choice(list("abc"), 200))
    study = je.Study(table, encouragement="r", treatment="t", outcome="y", covariates=["x", "town"])
    return je.learn(
        study, constraints=[je.Budget(0.3)], method="naive", nuisance="glm", frontier=False
    ).policy


@pytest.fixture(scope="module", params=[tree, scorecard, mixture])
def policy(request):
    return request.param()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "policy.jaxenc"

    def load_bytes(content):
        path.write_bytes(content)
        return je.load(path)

    return load_bytes


def test_a_saved_policy_is_the_same_policy_and_plain_safetensors(policy, tmp_path):
    policy.save(path := tmp_path / "policy.jaxenc")
    loaded = je.load(path)
    np.testing.assert_array_equal(loaded.probability(PEOPLE), policy.probability(PEOPLE))
    assert loaded.trained_on == policy.trained_on
    assert to_bytes(loaded) == path.read_bytes()
    # Nothing as long as the training data is stored.
    assert all(array.size < 200 for array in safetensors.numpy.load_file(path).values())


def test_every_truncation_and_any_addition_is_refused(policy):
    content = to_bytes(policy)
    for damaged in (*(content[:length] for length in range(len(content))), content + b"\0"):
        with pytest.raises(je.DataError, match="truncated"):
            file.unpack(damaged, "policy.jaxenc")


@seeded
@given(data=st.data())
def test_an_altered_byte_is_refused_or_changes_nothing(policy, load, data):
    content = bytearray(original := to_bytes(policy))
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    with contextlib.suppress(je.DataError):
        assert to_bytes(load(bytes(content))) == original


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


ODD_VALUES = [None, True, -1, 0, 10**12, 10**400, 1e300, "", "os.system", [], [[]], [10**9], {}, {"a": 1}]
ODD_ARRAYS = [
    lambda a: a[:0],
    np.ravel,
    lambda a: a[None],
    lambda a: a * np.nan,
    lambda a: a.astype(bool),
    lambda a: a - 9,
]


@seeded
@given(data=st.data())
def test_a_forged_file_with_a_true_checksum_gives_chances_or_a_refusal(policy, load, data):
    document, arrays = file.unpack(to_bytes(policy), "policy.jaxenc")
    meta = copy.deepcopy(document["policy"])
    if data.draw(st.booleans()):
        *parents, key = data.draw(st.sampled_from(list(places(meta))[1:]))
        holder = meta
        for parent in parents:
            holder = holder[parent]
        holder[key] = data.draw(st.sampled_from(ODD_VALUES))
    else:
        name = data.draw(st.sampled_from(sorted(arrays)))
        arrays[name] = data.draw(st.sampled_from(ODD_ARRAYS))(arrays[name])
    with contextlib.suppress(je.DataError):
        chances = load(file.pack(policy.kind, None, meta, arrays)).probability(PEOPLE)
        assert chances.shape == (4,)
        assert ((chances >= 0) & (chances <= 1)).all()


def test_a_newer_format_asks_for_an_upgrade(load):
    newer = safetensors.numpy.save({}, metadata={"jaxenc": json.dumps({"format": file.FORMAT + 1})})
    with pytest.raises(je.DataError, match=rf"format {file.FORMAT + 1}, which is newer.*Upgrade"):
        load(newer)


def test_nothing_that_a_file_names_is_imported_or_run(load, tmp_path, monkeypatch):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    for content in (
        pickle.dumps(Trap()),
        file.pack("planted", None, {}, {}),
        file.pack("planted.Policy", None, {}, {}),
    ):
        with pytest.raises(je.DataError):
            load(content)
    assert not (tmp_path / "ran").exists()
    assert "planted" not in sys.modules


def test_a_folder_or_a_vast_file_is_refused(tmp_path, load, monkeypatch):
    with pytest.raises(je.DataError, match=r"Did you mean .*policy\.jaxenc"):
        je.load(tmp_path)
    monkeypatch.setattr(limits, "POLICY_BYTES", 100)
    with pytest.raises(je.DataError, match="limit of 100 bytes"):
        load(to_bytes(tree()))
