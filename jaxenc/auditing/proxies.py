"""Covariates that stand in for ease of reach and for the group, and what ignoring them would change."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from jaxenc.auditing.budgets import rank_by_score
from jaxenc.auditing.decomposition import Gap
from jaxenc.auditing.effects import AuditedEffects
from jaxenc.auditing.forecast import columns_of, described_by
from jaxenc.auditing.levels import Levels
from jaxenc.effect_model.fitting import EffectFitter
from jaxenc.estimation.averages import difference, performance
from jaxenc.estimation.influence import everyone
from jaxenc.estimation.learners import MOST_CELLS, thin
from jaxenc.estimation.performance import Performance
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome
from jaxenc.study.study import Study

# A covariate is cleared of predicting efficacy unless the evidence reaches this level on its own.
EFFICACY_LEVEL = 0.01
# A robust test rejects too often on a level that few rows hold.
FEWEST_ROWS_IN_A_LEVEL = 50
COLUMNS = ["covariate", "takeup_p", "group_p", "efficacy_p", "proxy"]


def _block(study: Study, name: str, rows: np.ndarray) -> np.ndarray:
    """A covariate's columns, with the square of a number so that a U shape counts as predicting."""
    block = study.covariate_matrix[np.ix_(rows, columns_of(study, [name]))].astype(float)
    if study.covariate_encoder.kinds[name] in ("numeric", "date") and block.shape[1]:
        block[:, 0] = np.clip(block[:, 0], -4, 4)
        block = np.column_stack([block, block[:, 0] ** 2])
    common = np.minimum(block.sum(axis=0), (1 - block).sum(axis=0)) >= FEWEST_ROWS_IN_A_LEVEL
    return block[:, common | ~np.isin(block, (0, 1)).all(axis=0)]


def _p_values(study: Study, rows: np.ndarray, blocks: list[np.ndarray], pseudo: PseudoOutcome) -> np.ndarray:
    """Cluster-robust Wald tests of each block in the regression of a pseudo-outcome on all of them.

    A level that happens to hold no event shows no variance, so a test must pass with the variance pooled too.
    """
    weights, target = (study.weights * pseudo.precision)[rows], pseudo.training[rows]
    if not weights.any():
        return np.full(len(blocks), np.nan)
    if np.ptp(target[weights > 0]) <= 1e-9 * np.abs(target).max():
        return np.ones(len(blocks))
    design = np.hstack(blocks)
    design -= np.average(design, axis=0, weights=weights)
    bread = np.linalg.pinv(design.T @ (design * weights[:, None]), rtol=1e-9, hermitian=True)
    slopes = bread @ (design.T @ (weights * target))
    residual = target - np.average(target, weights=weights) - design @ slopes
    unit = np.unique(study._unit[rows], return_inverse=True)[1]
    errors = sparse.csr_array((weights * residual, (unit, np.arange(len(rows))))) @ design @ bread
    spare = max(len(errors) - design.shape[1] - 1, 1)
    pooled = bread * ((weights * residual) ** 2).sum() / weights.sum()
    p_values, edges = np.zeros(len(blocks)), np.cumsum([0, *(block.shape[1] for block in blocks)])
    for index, span in enumerate(map(slice, edges[:-1], edges[1:])):
        for variance in (errors[:, span].T @ errors[:, span], pooled[span, span]):
            spectrum, basis = np.linalg.eigh(variance * len(errors) / spare)
            rank = int((kept := spectrum > 1e-8 * spectrum.max(initial=0)).sum())
            wald = ((slopes[span] @ basis[:, kept]) ** 2 / spectrum[kept]).sum()
            p_values[index] = max(p_values[index], special.fdtrc(rank, spare, wald / rank) if rank else 1.0)
    return p_values


def covariate_table(effects: AuditedEffects) -> pd.DataFrame:
    """For each covariate, p-values for predicting responsiveness, the group and efficacy.

    The two effects are regressed on all covariates together but not on the group, as a policy would see
    them. The p-values for take-up and group are multiplied by the number of tests (Bonferroni).
    """
    study, names = effects.study, described_by(effects.study)
    if not names or len(study.group_labels) < 2:
        return pd.DataFrame(columns=COLUMNS).astype({"proxy": bool})
    rows = thin(np.arange(study.rows), MOST_CELLS // study.covariate_matrix.shape[1], effects.crossfit.seed)
    blocks = [_block(study, name, rows) for name in names]
    members = [PseudoOutcome((study.group == code) * 1.0) for code in range(len(study.group_labels))]
    members = members[:1] if len(members) == 2 else members
    group = np.array([min(_p_values(study, rows, [block], one)[0] for one in members) for block in blocks])
    group = np.minimum(group * len(members) * len(names), 1.0)
    pseudo = effects.pseudo_outcomes
    takeup = np.minimum(_p_values(study, rows, blocks, pseudo["responsiveness"]) * len(names), 1.0)
    efficacy = _p_values(study, rows, blocks, pseudo["efficacy"])
    if not everyone(study).measures(pseudo["efficacy"]):
        efficacy = np.full(len(names), np.nan)
    proxy = (np.maximum(takeup, group) < Levels().proxies) & (efficacy > EFFICACY_LEVEL)
    return pd.DataFrame(dict(zip(COLUMNS, (names, takeup, group, efficacy, proxy), strict=True)))


def blind_table(effects: AuditedEffects, proxies: list[str], budget: float, gap: Gap) -> pd.DataFrame:
    """Rules that see the proxies and that do not, learned alike, and their paired difference.

    Neither sees the group. The gaps are between the two groups of ``gap``, the first less the second.
    """
    study, crossfit, scores = effects.study, effects.crossfit, effects.crossfit.scored()

    def rule(names: list[str]) -> np.ndarray:
        score = EffectFitter(crossfit, names).out_of_fold().gain
        return rank_by_score(study, score, crossfit.fold).encourage(budget)

    def row(name: str, figures: Performance) -> dict[str, object]:
        between = figures.gap(gap.group, gap.versus)
        cells = between.encouraged.columns("encouragement_gap") | between.takeup.columns("takeup_gap")
        return {"policy": name, **figures.gain.columns("gain"), **cells}

    names = described_by(study)
    seeing, blind = rule(names), rule([name for name in names if name not in proxies])
    policies = {"sees the proxies": seeing, "blind to them": blind}
    rows = [row(name, performance(scores, chance)) for name, chance in policies.items()]
    return pd.DataFrame([*rows, row("change", difference(scores, blind, seeing))])
