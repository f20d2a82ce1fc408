import pytest

import jaxenc as je


@pytest.fixture(scope="session")
def study_of():
    """The study of a simulated table."""

    def make(table, **settings):
        covariates = [name for name in table if name.startswith("x")]
        roles = {
            "encouragement": "encouraged",
            "treatment": "treated",
            "outcome": "outcome",
            "group": "group",
        }
        return je.Study(table, **roles | {"covariates": covariates} | settings)

    return make


@pytest.fixture(scope="session")
def truth():
    """A policy's true gain, share encouraged and take-up gap on a simulated table."""

    def measure(policy, table):
        chance = policy.probability(table)
        takeup = table.true_takeup_0 + chance * (table.true_takeup_1 - table.true_takeup_0)
        by_group = takeup.groupby(table.group).mean()
        gain = (chance * (table.true_outcome_1 - table.true_outcome_0)).mean()
        return gain, chance.mean(), by_group.max() - by_group.min()

    return measure
