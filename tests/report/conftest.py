import warnings

import numpy as np
import pytest

import jaxenc as je
from experiments.case_studies.audit_designs import Design, harder_to_reach


@pytest.fixture(scope="session")
def labels():
    """Labels that mathtext, HTML, Rich, a legend or a terminal would each take for something else."""
    return ["$20k-$50k", "_<script>alert(1)</script>", "[red]:smile:\x1b[2J$50k+ 中"]


@pytest.fixture(scope="session")
def results(labels):
    """A result of each kind, from a simulated study with awkward names."""
    table = Design("takeup", harder_to_reach, shares=(0.3, 0.3, 0.4), opt_in=0.6).draw(3000, 0)
    table = table.assign(group=np.array(labels)[table["group"]]).rename(columns={"outcome": "$y^$ <b>"})
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "$y^$ <b>", "group": "group"}
    study = je.Study(table, covariates=["x1", "x2", "x3"], **roles)
    limits = [je.Budget(0.3), je.TakeupParity(0.15)]
    with warnings.catch_warnings(category=je.JaxencWarning, action="ignore"):
        return {
            "evaluation": je.evaluate(study, "everyone", nuisance="glm"),
            "comparison": je.compare(study, "everyone", 0.3, nuisance="glm"),
            "audit": je.audit(study, nuisance="glm"),
            "fit": je.learn(study, constraints=limits, method="naive", nuisance="glm"),
        }


@pytest.fixture(scope="session")
def page(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    je.write_report([results["audit"], results["fit"]], path, note="Simulated <data>")
    return path
