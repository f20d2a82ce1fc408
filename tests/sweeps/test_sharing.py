"""Cells share their stages' programs and results, and no replicate is changed by it."""

from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest

import jaxenc as je
from jaxenc.sweeps import batches, drawing, programs, replicate
from jaxenc.sweeps.config import read_config
from jaxenc.sweeps.grid import Grid


def chunks_of(config, size=8):
    return Grid(read_config(config), (), None).pending(pd.DataFrame({"cell": [], "seed": []}), size, 2.0)


def test_cells_that_run_together_fit_their_nuisances_once(finished, small, monkeypatch):
    limits = {"budget": [0.2, 0.3, 0.4], "takeup_gap": 0.15}
    chunks = chunks_of(small | {"seeds": 8, "limits": limits})[:3]
    apart = [batches.run_chunks([chunk])[0] for chunk in chunks]
    calls, call = Counter(), jax.stages.Compiled.__call__
    monkeypatch.setattr(
        jax.stages.Compiled, "__call__", lambda *given: calls.update([id(given[0])]) or call(*given)
    )
    jax.tree.map(np.testing.assert_array_equal, batches.run_chunks(chunks), apart)
    # One draw, each half taken and scored, and then a policy and its truth for each budget.
    assert list(calls.values()) == [1, 2, 2, 3, 3]
    assert len({float(one.effective[0, 0]) for one in apart}) == 3


def test_a_new_size_compiles_only_its_draw(finished, small, tmp_path, monkeypatch):
    batches.run_chunks(chunks_of(small)[:1])
    traced, run = [], programs.run_batched
    monkeypatch.setattr(programs, "run_batched", lambda *given: traced.append(given[0]) or run(*given))
    je.sweep(small | {"rows": 611, "methods": ["two-stage", "two-stage-75"], "seeds": 1}, tmp_path)
    assert traced == [drawing.draw_study]


@pytest.mark.long
@pytest.mark.parametrize(("simulator", "method"), [("minority", "two-stage-75"), ("households", "naive")])
def test_padding_changes_no_score(simulator, method, small, monkeypatch):
    (chunk,) = chunks_of(small | {"simulators": simulator, "methods": method, "seeds": 1, "denoise": True})

    def splits():
        def run(function, static, own, common):
            if function is replicate._learn:
                raise StopIteration(own[0])
            return jax.jit(function, static_argnums=0)(static, *own, *common)

        with pytest.raises(StopIteration) as stop:
            replicate.replicate(chunk.spec, np.int32(3), np.int32(0), None, None, run)
        for split, _ in jax.device_get(stop.value.value):
            lines = split.scores.value, split.events.jumps.takeup, split.denoised.responsiveness
            yield np.concatenate(lines)[:, split.sample.weights > 0]

    padded = list(splits())
    jax.clear_caches()
    for module in (drawing, replicate):
        monkeypatch.setattr(module, "shared_size", int)
    for own, exact in zip(padded, splits(), strict=True):
        assert own.shape[1] < 1024
        np.testing.assert_allclose(own, exact, atol=2e-3 * exact.std(), rtol=2e-3)


def test_chunks_are_joined_only_while_every_slot_has_work(small):
    config = small | {"confidence": [0.8, 0.9, 0.95, 0.99], "rows": [500, 1003], "seeds": 16}
    chunks = chunks_of(config)
    for slots, size in ((1, 4), (5, 2), (64, 1)):
        tasks = [task for queue in batches.together(chunks, slots) for task in queue]
        assert {len(task) for task in tasks} == {size}
        assert sorted(id(chunk) for task in tasks for chunk in task) == sorted(map(id, chunks))
        for task in tasks:
            assert len({(one.simulator, one.spec.rows, *one.seeds) for one in task}) == 1
