"""From a config to its cells, with every name looked up, and from the cells to chunks of work."""

import re
import uuid
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxenc.datasets.catalogue import NOISY, SIMULATORS, find_simulator, simulate, simulated_study
from jaxenc.datasets.simulator import Simulator, checked_draw, data_key
from jaxenc.errors import DataError, suggest
from jaxenc.learning.constraints import Constraint, MomentLimit
from jaxenc.learning.methods.catalogue import DEFAULT_ALLOWANCE_SHARE, SPLITS
from jaxenc.learning.methods.common import Targets
from jaxenc.learning.named_limits import NAMED_LIMITS, NamedLimit
from jaxenc.policies.catalogue import AUTO, AUTO_CLASSES, CLASSES, TREE, bind
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.settings import Solver
from jaxenc.solver.trees.rule import Tree
from jaxenc.sweeps.batches import Chunk
from jaxenc.sweeps.config import Config
from jaxenc.sweeps.encoding import levels_of
from jaxenc.sweeps.programs import Keyed
from jaxenc.sweeps.replicate import ReplicateSpec
from jaxenc.sweeps.truth import ALWAYS_MEASURED, Named, layout_of, measurable
from jaxenc.threads import in_parallel
from jaxenc.wording.sentences import say

TRIAL_ROWS = 10_000
"""One draw of this size checks each simulator before any long work."""
MOST_GROUPS = 10
RESERVED = {
    "cell",
    "simulator",
    "rows",
    "method",
    "policy",
    "denoise",
    "confidence",
    "seed",
    "status",
    "broke",
}
RESERVED |= {"violation", "regret", "best_gain", "gain", "encouraged", "takeup", "training_gain", "vouched"}
RESERVED |= {"relaxed", "skill", "policy_class"}
"""Columns of the results, whose place a constraint of the same name would take."""


class Grid:
    """A config's cells. ``simulators`` and ``policies`` are the user's own, which the config may name."""

    def __init__(
        self, config: Config, simulators: Any, policies: Mapping[str, Any] | None, named: Named = NAMED_LIMITS
    ) -> None:
        self.config = config
        self.limits = {name: named[name] for name, values in config.limits if values is not None}
        self.solver = Solver(**config.solver.model_dump(exclude_none=True))
        axes = config.axes()
        self.cells = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
        own_simulators, own_policies = _own_simulators(simulators), _own_policies(policies)
        self.simulators = {
            name: find_simulator(name, SIMULATORS | own_simulators) for name in config.simulators
        }
        self._check_names(own_policies)
        self.cautions: list[str] = []
        self.probes: dict[str, list[float]] = {}
        self._policies: dict[tuple[str, str], tuple[PolicyClass, ...]] = {}
        self._shapes: dict[str, tuple] = {}
        self._own_policies = set(own_policies)
        # Each trial draw compiles, so ours do so side by side. The user's need not be safe in threads.
        ours = [one for name, one in self.simulators.items() if name not in own_simulators]
        in_parallel(lambda one: checked_draw(one, data_key(0), TRIAL_ROWS), ours)
        for simulator in self.simulators.values():
            self._try_out(simulator, simulator.name in own_simulators, own_policies)
        # The user's objects may differ from one sweep to the next under the same names.
        self._token = uuid.uuid4().hex if self.probes else ""

    def _check_names(self, own_policies: Mapping[str, Any]) -> None:
        config = self.config
        if any(isinstance(own_policies.get(name, name == TREE and Tree()), Tree) for name in config.policies):
            raise DataError(
                "A sweep cannot train trees, whose search runs on the host and cannot be batched. Call "
                "learn or solve in a loop."
            )
        # A monotone network needs its features named, so it comes in as one of the user's own.
        policies = [AUTO, *(name for name in CLASSES if name != "monotone"), *own_policies]
        for key, names, known in (("method", config.methods, SPLITS), ("policy", config.policies, policies)):
            for name in names:
                if name not in known:
                    raise DataError(f"There is no {key} {name!r} for a sweep. {suggest(name, known)}")
        if "pareto" in config.methods and measurable(self.limits, 1) == self.limits:
            raise DataError("The method 'pareto' narrows a gap. Name one under [limits], such as takeup_gap.")
        if "pareto" not in config.methods and (config.allowance, config.reference) != (None, "unconstrained"):
            raise DataError("reference and allowance serve only the method 'pareto'. Add it, or remove them.")

    def _try_out(self, simulator: Simulator, own: bool, own_policies: Mapping[str, Any]) -> None:
        config, source = self.config, f"Simulator {simulator.name!r}"
        if simulator.groups > MOST_GROUPS:
            raise DataError(f"{source} has {simulator.groups} groups. A sweep takes at most {MOST_GROUPS}.")
        for name in sorted(set(self.limits) - set(measurable(self.limits, simulator.groups))):
            raise DataError(f"{source} has one group, so {name} means nothing for it. Remove one of the two.")
        if "spend" in self.limits and not simulator.prices:
            raise DataError(f"{source} has no prices, so spend means nothing for it. Give it prices=.")
        if config.reference == "everyone" and len(simulator.arms) > 2:
            raise DataError(
                f"{source} has several arms, so the reference cannot be everyone. Choose another."
            )
        draw = checked_draw(simulator, data_key(0), TRIAL_ROWS)
        certain = np.isin(draw.truth.propensity, (0, 1)).mean()
        if certain > 0.01:
            raise DataError(
                f"{source} leaves no chance in who is encouraged for {certain:.0%} of people. The methods of "
                "a sweep need overlap; je.scorecard and je.bounds do without it."
            )
        if draw.group_probability is None and simulator.groups > 1 and not config.sees_group:
            self.cautions.append(say("regret-sees-group", simulator=simulator))
        if own:
            self.probes[f"simulator {simulator.name!r}"] = _probe(draw)
            if simulator.prices or simulator.doses:
                self.probes[f"prices of {simulator.name!r}"] = [
                    *simulator.prices,
                    simulator.doses * 1.0,
                    len(simulator.paid_on),
                ]
        for name in self.limits.keys() - NAMED_LIMITS.keys():
            layout = layout_of({name: self.limits[name]}, simulator.groups)
            means = [
                number
                for (quantity, group), _ in layout.means
                for number in (len(quantity), -1 if group is None else group)
            ]
            self.probes[f"constraint {name!r} on {simulator.name!r}"] = [
                *means,
                *layout.contrast.ravel().tolist(),
            ]
        grouped, table = simulator.groups > 1, simulate(simulator, TRIAL_ROWS)
        for name, levels in simulator.categories.items():
            # A policy class is sized for every level, whether or not this draw has it.
            table[name] = [f"level {row % levels}" for row in range(TRIAL_ROWS)]
        study = simulated_study(simulator, table, sees_group=config.sees_group)
        offers = len(simulator.arms), simulator.doses, simulator.prices, simulator.paid_on
        optional = draw.weights is None, draw.cluster is None, *offers
        self._shapes[simulator.name] = levels_of(simulator, with_group=False), simulator.groups, *optional
        if grouped and len(study.group_labels) < simulator.groups:
            raise DataError(
                f"{source} has groups={simulator.groups}, but drew only {len(study.group_labels)} in "
                f"{TRIAL_ROWS:,} rows. Correct the number."
            )
        for name in config.policies:
            automatic = name == AUTO and name not in own_policies
            bound = [
                bind(one, study) for one in (AUTO_CLASSES if automatic else [own_policies.get(name, name)])
            ]
            self._policies[simulator.name, name] = tuple(policy for policy, _ in bound)
            if name in own_policies:
                (policy, encoder), rows = bound[0], study.table.head(64)
                features = encoder.transform(rows).matrix
                self.probes[f"policy {name!r} on {simulator.name!r}"] = _probe_policy(policy, features)

    def population(self, name: str) -> Keyed:
        """What a process needs in order to draw a simulator's population."""
        settings = self.config.population, self.config.sees_group
        named = ALWAYS_MEASURED | self.limits
        return Keyed((self._token, name, *settings), (self.simulators[name], *settings, named))

    def _spec(self, cell: Mapping[str, Any]) -> ReplicateSpec:
        config, own, policy = self.config, cell["simulator"], cell["policy"]
        names = [name for name in self.simulators if self._shapes[name] == self._shapes[own]]
        # Only built-in classes are sure to be the same for every simulator of one shape.
        policies = (
            Keyed((self._token, own, policy) if policy in self._own_policies else one, one)
            for one in self._policies[own, policy]
        )
        return ReplicateSpec(
            Keyed((self._token, *names), tuple(self.simulators[name] for name in names)),
            cell["rows"],
            cell["method"],
            tuple(policies),
            layout_of(self.limits, self.simulators[own].groups),
            self.solver,
            config.nuisance,
            config.folds,
            config.sees_group,
            config.reference,
            cell.get("denoise", False),
        )

    def cell_limits(self, cell: Mapping[str, Any]) -> dict[str, float]:
        """A cell's limits by name."""
        return {name: cell[f"{name}_limit"] for name in self.limits}

    def _targets(self, cell: Mapping[str, Any]) -> Targets:
        allowance = self.config.allowance
        share = DEFAULT_ALLOWANCE_SHARE if allowance is None else 0.0
        numbers = list(self.cell_limits(cell).values()), cell["confidence"], allowance or 0.0, share, 0.0
        naive = np.asarray(cell["method"] == "naive")
        return Targets(*(np.asarray(number, np.float32) for number in numbers))._replace(naive=naive)

    def pending(self, done: pd.DataFrame, size: int, memory: float) -> list[Chunk]:
        """The replicates that ``done`` lacks, in chunks."""
        config = self.config
        finished = {cell: seeds.to_numpy() for cell, seeds in done.groupby("cell").seed}
        chunks: list[Chunk] = []
        for index, cell in enumerate(self.cells):
            seeds = np.setdiff1d(config.first_seed + np.arange(config.seeds), finished.get(index, []))
            if not len(seeds):
                continue
            spec, name = self._spec(cell), cell["simulator"]
            place = [simulator.name for simulator in spec.simulators.value].index(name)
            chunks.extend(
                Chunk(index, some, spec, place, self.population(name), self._targets(cell), memory)
                for some in np.split(seeds, np.flatnonzero(np.diff(seeds // size)) + 1)
            )
        return chunks


def _own_simulators(given: Any) -> dict[str, Simulator]:
    own: dict[str, Simulator] = {}
    for simulator in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if not isinstance(simulator, Simulator):
            raise DataError(f"simulators holds {simulator!r}. Give a list of je.Simulator.")
        # The user's own may share a noisy design's name, since it may be older than that design.
        if simulator.name in own or SIMULATORS.get(simulator.name) not in (None, *NOISY):
            raise DataError(f"There is already a simulator called {simulator.name!r}. Choose another name.")
        own[simulator.name] = simulator
    return own


def named_limits(given: Any) -> Named:
    """The built-in limits, and the user's own subclasses of ``Constraint`` under the names ``given``."""
    if given is not None and not isinstance(given, Mapping):
        raise DataError(
            f"constraints is {given!r}. Give a dictionary from names to subclasses of je.Constraint."
        )
    for name, kind in (given or {}).items():
        if name in ALWAYS_MEASURED or name in RESERVED or not re.fullmatch("[a-z][a-z0-9_]*", str(name)):
            raise DataError(f"A constraint cannot be called {name!r}. Choose a new name, in lower case.")
        if not (isinstance(kind, type) and issubclass(kind, Constraint)) or issubclass(kind, MomentLimit):
            raise DataError(
                f"The constraint {name!r} is {kind!r}. Give a subclass of je.Constraint that takes "
                "a limit alone."
            )
    return NAMED_LIMITS | {name: NamedLimit(kind, name) for name, kind in (given or {}).items()}


def _own_policies(given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"policies is {given!r}. Give a dictionary from names to models.")
    for name in given or ():
        if name in CLASSES:
            raise DataError(f"There is already a policy called {name!r}. Choose another name.")
    return given or {}


def _probe(arrays: Any) -> list[float]:
    """A few numbers that an edit would change and that another machine's rounding would not."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(arrays)]
    summaries = [(leaf.size, np.abs(leaf).mean(), leaf.std()) for leaf in leaves if leaf.size]
    return np.nan_to_num(np.ravel(summaries)).tolist()


def _probe_policy(policy: PolicyClass, features: np.ndarray) -> list[float]:
    with jax.enable_x64(False):
        variables = policy.init(jax.random.key(0), features.shape[1])
        # Away from their start, where many models give zero whatever their form.
        moved = variables._replace(params=[leaf + 0.1 for leaf in variables.params])
        return _probe((variables, policy.logits(moved, jax.numpy.asarray(features))[0]))
