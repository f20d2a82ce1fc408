"""The default policy's held-out gain beside that of a linear policy on raw scores, paired row by row.

python -m experiments.skill.real_study FILE CONFIG

CONFIG is one of the real studies' in configs/. `jaxenc demo` writes the 401(k) study's file.
"""

import importlib
import sys
import tomllib
from pathlib import Path
from unittest import mock

import jaxenc as je
from jaxenc.learning.comparisons import Comparison
from jaxenc.learning.out_of_fold import measure


def compare(data, config):
    """The two fits, and the paired difference in their values."""
    settings = tomllib.loads(Path(config).read_text("utf-8"))
    limits = [je.Budget(settings.pop("budget")), je.TakeupParity(settings.pop("fit")["takeup_gap"])]
    study = je.Study(data, **settings)
    # A fit does not keep each row's held-out chance, so they are read from what it hands to its comparisons.
    with mock.patch.object(
        importlib.import_module("jaxenc.learning.learn"), "Comparison", wraps=Comparison
    ) as spy:
        default = je.learn(study, "auto", limits, frontier=False)
        raw = je.learn(study, "linear", limits, denoise=False, frontier=False)
    (_, scored, first, _), (_, _, second, _) = (call.args for call in spy.call_args_list)
    return default, raw, measure(scored, first.policy, second.policy).value


if __name__ == "__main__":
    default, raw, difference = compare(*sys.argv[1:])
    print(f"default     {default.gain}\nraw scores  {raw.gain}\ndifference  {difference}")
