import numpy as np
import pytest

import jaxenc as je
from jaxenc.estimation.moments import Sample
from jaxenc.learning.methods.one_stage import worst_standard_error
from jaxenc.learning.program import Layout, SampleProgram, Split

LABELS, ROWS = ("a", "b", "c"), 300
RANDOM = np.random.default_rng(0)
SCORES = je.Scores(*RANDOM.normal(size=(2, 2, ROWS)))
GROUP, WEIGHTS, CHANCE = RANDOM.integers(0, 3, ROWS), RANDOM.random(ROWS) + 0.5, RANDOM.random(ROWS)
CUSTOM = RANDOM.normal(size=(1, 2, ROWS))
TAKEUP = SCORES.takeup[0] * (1 - CHANCE) + SCORES.takeup[1] * CHANCE
GAIN = CHANCE * (SCORES.value[1] - SCORES.value[0])


def mean(values, group=None):
    rows = slice(None) if group is None else LABELS.index(group) == GROUP
    return np.average(values[rows], weights=WEIGHTS[rows])


def widest(values):
    return np.ptp([mean(values, label) for label in LABELS])


def program_of(constraints, cluster=None):
    layout = Layout.of(constraints, LABELS)
    split = Split(np.zeros((ROWS, 1)), SCORES, GROUP, Sample(WEIGHTS, cluster), GROUP, CUSTOM)
    return layout, SampleProgram.of(layout, split)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("constraint", "excess"),
    [
        (je.Budget(0.3), mean(CHANCE) - 0.3),
        (je.Budget(0.3, group="B"), mean(CHANCE, "b") - 0.3),
        (je.Budget(0.3, on="takeup"), mean(TAKEUP) - 0.3),
        (je.TakeupParity(0.1), widest(TAKEUP) - 0.1),
        (je.TakeupParity(-0.1, over=("c", "a")), mean(TAKEUP, "c") - mean(TAKEUP, "a") + 0.1),
        (je.EncouragementParity(0.1), widest(CHANCE) - 0.1),
        (je.GainParity(2), widest(GAIN) - 2),
        (je.TakeupFloor(0.4, group="c"), 0.4 - mean(TAKEUP, "c")),
        (je.MomentLimit("cost", 5), mean(CUSTOM[0, 0] + CUSTOM[0, 1] * CHANCE) - 5),
        (
            je.MomentLimit("cost", 5, on="takeup", group="a"),
            mean(CUSTOM[0, 0] + CUSTOM[0, 1] * TAKEUP, "a") - 5,
        ),
    ],
    ids=lambda value: getattr(value, "title", ""),
)
def test_each_constraint_reaches_the_solver_as_its_definition(constraint, excess):
    layout, program = program_of([constraint])
    limits = layout.inequality_limits(np.array([constraint.limit]))
    assert (program.estimate(CHANCE) - limits).max() == pytest.approx(excess)
    problem = program.problem(1.0, limits, layout.elasticity(np.zeros(())))
    loads = problem.contrast @ np.average(problem.lifts * CHANCE, weights=problem.weights, axis=1)
    assert (loads - problem.limits).max() == pytest.approx(excess, abs=1e-5)


def test_the_worst_standard_error_bounds_every_policy_and_is_exact_for_a_budget():
    _, program = program_of([je.Budget(0.3), je.TakeupParity(0.1)])
    worst = worst_standard_error(program)
    assert worst[0] == pytest.approx(0.5 * np.sqrt((WEIGHTS**2).sum()) / WEIGHTS.sum())
    for share in (0, 0.3, 0.5, 1):
        assert (program.standard_error(1.0 * (share > CHANCE)) <= worst * np.sqrt(ROWS / (ROWS - 1))).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Budget(30), "budget is 30. Give a share"),
        (lambda: je.TakeupParity(-0.1), "take-up gap is -0.1"),
        (lambda: je.GainParity(float("nan")), "gain gap is nan"),
        (lambda: je.Budget(0.3, on="take-up"), "Did you mean 'takeup'"),
        (lambda: je.TakeupParity(0.1, over=("a", "a")), "two different groups"),
        (lambda: Layout.of([je.TakeupFloor(0.1, group="d")], LABELS), "Choose from 'a', 'b', 'c'"),
        (lambda: Layout.of([je.TakeupParity(0.1)], ()), "--group"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(je.DataError, match=message):
        make()
