"""An opt-in reminder to renew food benefits, on SIMULATED households: the audit and a fit beside the truth.

python -m experiments.case_studies.snap --out out/snap-simulated
"""

import argparse
from pathlib import Path

import jaxenc as je
from experiments.case_studies.audit_accuracy import simulated_study, truth

NOTE = "Simulated data. No row is a real household, and no figure describes a real programme."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    study = simulated_study("snap", 20_000)
    audit = je.audit(study, budget=0.3)
    fit = je.learn(study, constraints=[je.Budget(0.3), je.TakeupParity(0.1)])
    je.write_report(
        [audit, fit], options.out / "report.html", title="A simulated benefits reminder", note=NOTE
    )
    actual = {part: round(float(value), 3) for part, value in truth("snap", *audit.compared).items()}
    print(NOTE, audit, f"The simulator's true gap and parts: {actual}", fit, sep="\n\n")


if __name__ == "__main__":
    main()
