"""``jaxenc sweep``."""

import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from jaxenc.cli.console import say
from jaxenc.cli.options import Json
from jaxenc.errors import DataError
from jaxenc.files.output import json_text

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    config: Path,
    /,
    *,
    out: Annotated[Path, Parameter(metavar="DIR")],
    seed: Annotated[int | None, Parameter(metavar="N")] = None,
    seeds: Annotated[int | None, Parameter(metavar="N")] = None,
    plugin: Annotated[Path | None, Parameter(metavar="FILE.py")] = None,
    workers: Annotated[int | None, Parameter(metavar="N")] = None,
    scheduler: Annotated[str | None, Parameter(metavar="ADDRESS")] = None,
    threads: Annotated[int | None, Parameter(metavar="N")] = None,
    memory: Annotated[float, Parameter(metavar="GB")] = 2.0,
    chunk: Annotated[int | None, Parameter(metavar="N")] = None,
    patience: Annotated[float | None, Parameter(metavar="SECONDS")] = None,
    json: Json = False,
) -> None:
    """Measure methods against simulated truth, over a grid of settings and seeds.

    Args:
        config: A TOML file that lists the grid.
        out: The folder for the results. Run again with the same folder to resume.
        seed: The first seed, in place of the config's first_seed.
        seeds: Replicates in each cell, in place of the config's seeds.
        plugin: A Python file to RUN, whose SIMULATORS, POLICIES and CONSTRAINTS the config may then name.
        workers: Start this many Dask workers on this machine, listening on loopback.
        scheduler: Join the Dask cluster at this address.
        threads: Chunks to run at once without Dask. By default, one more than the cores.
        memory: What the replicates in flight may use on each device.
        chunk: Replicates in each saved file, which is the most work that an interruption loses per thread.
        patience: How long to wait while a cluster has no worker that can work, or does not answer: 120.
    """
    from jaxenc.estimation.result import json_ready
    from jaxenc.sweeps.cluster import PATIENCE
    from jaxenc.sweeps.config import read_config
    from jaxenc.sweeps.grid import named_limits
    from jaxenc.sweeps.run import sweep
    from jaxenc.sweeps.store import RESULTS
    from jaxenc.sweeps.summary import summarise_sweep

    flags = {key: value for key, value in (("first_seed", seed), ("seeds", seeds)) if value is not None}
    own = {} if plugin is None else _run_plugin(plugin)
    table = sweep(
        read_config(config, named_limits(own.get("constraints"))).model_dump() | flags,
        out,
        **own,
        workers=workers,
        scheduler=scheduler,
        threads=threads,
        memory=memory,
        chunk=chunk,
        patience=PATIENCE if patience is None else patience,
    )
    summary = summarise_sweep(table)
    if json:
        print(json_text(json_ready({"replicates": len(table), "cells": summary.to_dict("records")})), end="")
    else:
        print(_readable(summary))
    say("Wrote", f"{len(table):,} replicates to {out / RESULTS}")


def _run_plugin(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"--plugin is {path}, which is not a file. Give the path of a Python file.")
    try:
        names = runpy.run_path(str(path), run_name="jaxenc_plugin")
    except Exception as error:
        raise DataError(f"The plugin {path} raised {type(error).__name__}: {error}") from error
    if "SIMULATORS" not in names and not any(
        isinstance(names.get(key), Mapping) for key in ("POLICIES", "CONSTRAINTS")
    ):
        raise DataError(
            f"The plugin {path} defines neither SIMULATORS (a list of jaxenc.Simulator) nor POLICIES "
            "(a dictionary from names to models), nor CONSTRAINTS."
        )
    return {key.lower(): names[key] for key in ("SIMULATORS", "POLICIES", "CONSTRAINTS") if key in names}


def _readable(summary: "pd.DataFrame") -> str:
    """One line for each cell. Coordinates that every cell shares go in the heading."""
    coordinates = list(summary.columns[: list(summary.columns).index("replicates")])
    shared = [name for name in coordinates if summary[name].nunique() == 1]
    shown = summary[[name for name in coordinates if name not in shared]].copy()
    shown["broke a limit"] = [f"{row.broke:.1%} ({row.broke_se:.1%})" for row in summary.itertuples()]
    for status in ("declined", "infeasible", "failed"):
        if summary[status].any():
            shown[status] = summary[status].map("{:.1%}".format)
    shown["regret"] = [f"{row.regret:.4f} ({row.regret_se:.4f})" for row in summary.itertuples()]
    shown["skill"] = [f"{row.skill:.3f} ({row.skill_se:.3f})" for row in summary.itertuples()]
    heading = ", ".join(f"{name} {summary[name].iloc[0]}" for name in [*shared, "replicates"])
    lines = shown.replace(r"\bnan\b%?", "-", regex=True).to_string(index=False)
    return f"Simulated data: {heading}.\nMonte Carlo standard errors are in brackets.\n\n{lines}"
