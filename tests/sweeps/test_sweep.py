import dataclasses
import json
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from flax import linen, nnx

import jaxenc as je
from jaxenc.cli.main import main
from jaxenc.datasets.catalogue import SIMULATORS
from jaxenc.sweeps import batches, programs
from jaxenc.sweeps.config import read_config
from jaxenc.sweeps.grid import Grid
from jaxenc.sweeps.replicate import PopulationBlocks, replicate
from jaxenc.sweeps.store import Store
from jaxenc.sweeps.summary import summarise_sweep
from jaxenc.sweeps.truth import fixed_draw

NOTHING_DONE = pd.DataFrame({"cell": [], "seed": []})
LIMITS = [je.Budget(0.3), je.TakeupParity(0.15)]


def assert_agrees_with_learn(row, simulator, people, policy=None, **study_options):
    """The same rows through ``learn``, and its policy measured on the population in plain NumPy."""
    roles = {"encouragement": "encouraged", "treatment": "treated", "outcome": "outcome", "group": "group"}
    table = je.simulate(simulator, row.rows, seed=row.seed)
    study = je.Study(table, **roles, covariates=simulator.covariates, **study_options)
    fit = je.learn(
        study,
        policy or "linear",
        LIMITS,
        denoise=False,
        method=row.method,
        nuisance="glm",
        frontier=False,
        seed=row.seed,
    )
    draw = fixed_draw(simulator, people)
    new = pd.DataFrame(draw.covariates, columns=simulator.covariates).assign(group=draw.group)
    probability = fit.policy.probability(new)
    # Rounding may flip a few training rows. Another seed moves these by about 0.02.
    assert row.encouraged == pytest.approx(probability.mean(), abs=0.003)
    effective = fit.tables()["limits"].effective
    assert row.budget_effective == pytest.approx(effective.iloc[0], abs=0.001)
    assert row.takeup_gap_effective == pytest.approx(effective.iloc[1], abs=0.002)
    assert row.gain == pytest.approx((probability * np.diff(draw.truth.outcome, axis=0)).mean(), abs=0.005)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
def test_a_replicate_is_what_learn_gives_on_the_same_data(finished, small):
    for row in finished[1].query("seed < 2 and status == 'ok'").itertuples():
        assert_agrees_with_learn(row, SIMULATORS[row.simulator], small["population"])


def test_the_table_has_a_row_for_each_replicate(finished):
    folder, table = finished
    assert list(zip(table.simulator, table.seed, strict=True)) == [
        (name, seed) for name in ("minority", "snap") for seed in range(20)
    ]
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "results.parquet"), table)
    stamp = json.loads(pq.read_schema(folder / "results.parquet").metadata[b"jaxenc"])
    assert (stamp["format"], stamp["config"]["seeds"], stamp["versions"]["jax"]) == (2, 20, jax.__version__)
    ok = table[table.status == "ok"]
    assert len(ok) >= 30 and ok.gain.nunique() > 25
    assert (ok.broke == ((ok.encouraged > 0.3) | (ok.takeup_gap > 0.15))).all()
    assert (ok.regret[~ok.broke] > 0).all()


def test_chunks_threads_and_the_other_seeds_change_nothing(finished, small, tmp_path):
    some = je.sweep(small | {"first_seed": 5, "seeds": 12}, tmp_path, threads=3, chunk=5)
    same = finished[1].query("5 <= seed < 17").reset_index(drop=True)
    pd.testing.assert_frame_equal(some, same, check_exact=True)


def test_new_limits_and_confidence_compile_nothing(finished, small, tmp_path, monkeypatch):
    limits = {"budget": [0.2, 0.4], "takeup_gap": 0.2}
    # A compiled program refuses arguments of other shapes, so a new one would have to be traced first.
    monkeypatch.setattr(programs, "run_batched", lambda *_: pytest.fail("A replicate was traced again."))
    table = je.sweep(small | {"limits": limits, "confidence": [0.8, 0.99], "seeds": 8}, tmp_path)
    aims = table.groupby(["budget_limit", "confidence"]).budget_effective.mean()
    assert aims[0.2, 0.99] < aims[0.2, 0.8] < 0.2 < aims[0.4, 0.99] < aims[0.4, 0.8] < 0.4


def test_limits_that_cannot_be_met_stay_as_rows(finished, small, tmp_path):
    with pytest.warns(je.JaxencWarning, match="no rule truly meets the limits"):
        table = je.sweep(small | {"limits": {"budget": 0.0, "takeup_gap": 0.001}, "seeds": 8}, tmp_path)
    infeasible = table[table.status == "infeasible"]
    assert len(table) == 16 and len(infeasible) >= 12
    assert infeasible.gain.isna().all() and not infeasible.broke.any()
    assert summarise_sweep(table).infeasible.mean() == len(infeasible) / 16


def test_a_rerun_does_only_what_is_missing(finished, small, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    lost, cut, *kept = sorted((folder / "chunks").iterdir())
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:200])
    (folder / "chunks" / ".0123.part").write_bytes(b"half a file")
    written = [path.stat().st_mtime_ns for path in kept]
    with pytest.warns(je.JaxencWarning, match="is damaged"):
        table = je.sweep(small, folder, chunk=3)
    pd.testing.assert_frame_equal(table, finished[1], check_exact=True)
    assert written == [path.stat().st_mtime_ns for path in kept]


def test_a_folder_of_another_sweep_is_refused(finished, small, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    with pytest.raises(je.DataError, match=r"limits.budget was \[0.3\] and is now \[0.4\]"):
        je.sweep(small | {"limits": {"budget": 0.4, "takeup_gap": 0.15}}, folder)
    manifest = json.loads((folder / "sweep.json").read_text())
    next((folder / "chunks").iterdir()).unlink()  # a finished sweep opens in any version
    for content, message in [
        (json.dumps(manifest | {"format": 3}), "has format 3"),
        (json.dumps(manifest | {"versions": {"jaxenc": "0.0.1"}}), "begun by jaxenc 0.0.1"),
        ("[]", "is damaged"),
    ]:
        (folder / "sweep.json").write_text(content)
        with pytest.raises(je.DataError, match=message):
            je.sweep(small, folder)
    (folder / "sweep.json").unlink()
    with pytest.raises(je.DataError, match=r"holds results but no sweep\.json"):
        je.sweep(small, folder)


def test_an_edited_simulator_is_refused(finished, small, tmp_path):
    config = read_config(small | {"simulators": "mine"})

    def open_folder(source):
        grid = Grid(config, [dataclasses.replace(SIMULATORS[source], name="mine")], None)
        return Store(tmp_path, config, grid.probes)

    open_folder("minority").add(finished[1].head(2))
    assert len(open_folder("minority").read()) == 2
    with pytest.raises(je.DataError, match="the simulator 'mine' has been changed"):
        open_folder("snap")


def test_the_command_prints_the_same_sweep_as_json(finished, tmp_path, capsys):
    (tmp_path / "sweep.toml").write_text(
        'simulators = ["minority", "snap"]\nrows = 1003\nmethods = "two-stage"\nseeds = 3\n'
        "population = 30000\n[limits]\nbudget = 0.3\ntakeup-gap = 0.15\n"
    )
    command = ["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path / "out"), "--seeds", "20"]
    assert main([*command, "--json"]) == 0
    cell = json.loads(capsys.readouterr().out)["cells"][0]
    regret = finished[1].query("simulator == 'minority'").regret.dropna().to_numpy()
    assert cell["regret"] == pytest.approx(regret.mean())
    assert cell["regret_se"] == pytest.approx(regret.std(ddof=1) / np.sqrt(len(regret)))
    assert main(command) == 0
    assert f"{regret.mean():.4f}" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "policy"),
    [
        pytest.param("calibrated", "linear", marks=pytest.mark.quick),
        pytest.param("naive", "auto"),
        pytest.param("certified", "mlp", marks=pytest.mark.slow),
        pytest.param("two-stage", "threshold", marks=pytest.mark.slow),
        pytest.param("pareto", "linear", marks=pytest.mark.slow),
    ],
)
def test_a_whole_replicate_lowers_for_accelerators(method, policy, small):
    """Exporting fails on a host callback, and tracing fails on a traced value that reaches the host."""
    config = small | {"methods": method, "policies": policy, "denoise": policy == "auto"}
    grid = Grid(read_config(config), (), None)
    chunk = grid.pending(NOTHING_DONE, 4, 1.0)[0]
    people_blocks = PopulationBlocks.of(batches.population(chunk.population))
    leaves, structure = jax.tree.flatten(
        (chunk.seeds.astype(np.int32), np.int32(0), chunk.targets, people_blocks)
    )

    @jax.jit
    def flat(*leaves):
        return jax.tree.leaves(
            replicate(chunk.spec, *jax.tree.unflatten(structure, leaves), programs.run_batched)
        )

    module = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)\b", module)
    # A batch of matrices can deadlock LAPACK's threads on a CPU.
    on_cpu = jax.export.export(flat, platforms=["cpu"])(*leaves).mlir_module()
    matrices = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)xf32>", on_cpu)
    assert matrices and all(shape.count("x") == 1 for shape in matrices)


def test_a_chunk_makes_no_implicit_transfer(finished, small):
    chunk = Grid(read_config(small), (), None).pending(NOTHING_DONE, 8, 2.0)[0]
    batches.run_chunks([chunk])
    with jax.transfer_guard("disallow"):
        (outcome,) = batches.run_chunks([chunk])
    np.testing.assert_array_equal(outcome.training_gain, finished[1].training_gain[:8])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
@pytest.mark.parametrize("method", ["calibrated", "certified", "naive", "one-stage"])
def test_other_methods_agree_with_learn(method, small, tmp_path):
    table = je.sweep(small | {"simulators": "linear", "rows": 4000, "methods": method, "seeds": 2}, tmp_path)
    assert_agrees_with_learn(table.query("status == 'ok'").iloc[0], SIMULATORS["linear"], small["population"])


def three_groups(key, rows):
    """Integers and booleans, a binary covariate, and none of the optional fields."""
    keys = jax.random.split(key, 5)
    group = jax.random.randint(keys[0], (rows,), 0, 3)
    need, urban = jax.random.normal(keys[1], (2, rows))
    takeup = jnp.stack([jnp.zeros(rows), 0.8 - 0.25 * group])
    encouraged = jax.random.bernoulli(keys[2], 0.5, (rows,))
    treated = jax.random.bernoulli(keys[3], encouraged * takeup[1])
    outcome = treated * (1 + need) + jax.random.normal(keys[4], (rows,))
    truth = je.Predictions(jnp.full(rows, 0.5), takeup, takeup * (1 + need)[None])
    return je.Draw(jnp.stack([50 + 10 * need, urban > 1], axis=1), group, encouraged, treated, outcome, truth)


class Small(linen.Module):
    @linen.compact
    def __call__(self, features):
        return linen.Dense(1)(nnx.tanh(linen.Dense(4)(features)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
def test_the_users_simulator_and_model_agree_with_learn(small, tmp_path):
    mine = je.Simulator("mine", ("need", "urban"), 3, three_groups)
    config = small | {"simulators": "mine", "policies": "small", "methods": "naive", "sees_group": True}
    table = je.sweep(config | {"seeds": 1}, tmp_path, simulators=[mine], policies={"small": Small()})
    options = {"features": ["need", "urban", "group"], "categorical": ["group"]}
    assert_agrees_with_learn(table.iloc[0], mine, small["population"], Small(), **options)


@pytest.mark.slow
def test_a_group_without_an_arm_is_a_failed_row(small, tmp_path):
    config = small | {
        "simulators": "minority",
        "rows": 50,
        "seeds": 100,
        "nuisance": "truth",
        "methods": "naive",
    }
    with pytest.warns(je.JaxencWarning, match="replicates failed"):
        table = je.sweep(config | {"solver": {"multipliers": "grid"}}, tmp_path)
    cells = [
        len(je.simulate("minority", 50, seed=seed).groupby(["group", "encouraged"])) for seed in range(100)
    ]
    assert list(table.status == "failed") == [count < 4 for count in cells]


@pytest.mark.slow
def test_batches_narrow_to_fit_the_memory(finished, small, tmp_path):
    chunk = Grid(read_config(small), (), None).pending(NOTHING_DONE, 8, 2.0)[0]
    wide = batches.program_for(chunk)
    narrow = batches.program_for(chunk._replace(memory=wide.gigabytes / 3))
    assert narrow.width < wide.width and narrow.gigabytes <= wide.gigabytes / 3
    with pytest.raises(je.DataError, match="One replicate of 1,003 rows needs"):
        je.sweep(small, tmp_path, memory=1e-6)
