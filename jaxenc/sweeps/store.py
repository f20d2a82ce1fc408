"""A sweep's folder: what was asked for, the chunks done so far, and at the end the whole table."""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxenc import __version__
from jaxenc.errors import DataError, emit
from jaxenc.files.output import PathLike, check_output, json_text, write_file
from jaxenc.sweeps.config import Config
from jaxenc.sweeps.migrations import FORMAT, migrate
from jaxenc.wording.sentences import say

MANIFEST, CHUNKS, RESULTS = "sweep.json", "chunks", "results.parquet"
_ELSEWHERE = "Choose another folder, or delete this one to start again."


def versions() -> dict[str, str]:
    """The versions of the packages whose arithmetic decides the results."""
    return {"jaxenc": __version__, **{name: version(name) for name in ("jax", "jaxlib", "flax", "optax")}}


class Store:
    """Opens a folder for a new sweep, or to resume the same one.

    ``probes`` holds a few numbers for each of the user's simulators and models. A config knows those by
    name alone, so these are what shows that one was edited between two runs.
    """

    def __init__(self, folder: PathLike, config: Config, probes: Mapping[str, list[float]]) -> None:
        self.folder, self._defaults = Path(folder), type(config).model_construct().model_dump()
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "config": config.model_dump(),
            "probes": dict(probes),
            "versions": {**versions(), "python": platform.python_version()},
        }
        self._upgrades: list[str] = []
        check_output([self.folder / MANIFEST, self.folder / RESULTS])
        if (self.folder / MANIFEST).exists():
            self._require_same_sweep()
        elif (self.folder / RESULTS).exists() or any(self._chunks()):
            raise DataError(f"{self.folder} holds results but no {MANIFEST} to say of what. {_ELSEWHERE}")

    def _require_same_sweep(self) -> None:
        path = self.folder / MANIFEST
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] not in range(1, FORMAT + 1):
                raise DataError(
                    f"{path} has format {stored['format']!r}, and this version of jaxenc writes format "
                    f"{FORMAT}. Resume with the version that began it. {_ELSEWHERE}"
                )
            changes = list(
                _changes(migrate(stored["config"], stored["format"], self._defaults), self.manifest["config"])
            )
            changes = changes or list(_edited(stored["probes"], self.manifest["probes"]))
            upgrades = list(_changes(stored["versions"], versions()))
        except DataError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise DataError(f"{path} is damaged ({error!r}). {_ELSEWHERE}") from None
        if changes:
            raise DataError(f"{self.folder} holds a different sweep: {'; '.join(changes)}. {_ELSEWHERE}")
        self._upgrades, self.manifest = upgrades, stored

    def require_resumable(self) -> None:
        """Refuse to add replicates from another version of jaxenc. A finished sweep opens in any version."""
        if (began := self.manifest["versions"].get("jaxenc")) != __version__:
            raise DataError(
                f"The sweep in {self.folder} was begun by jaxenc {began}, and this is {__version__}, whose "
                f"methods may differ. Finish it with that version. {_ELSEWHERE}"
            )
        if self.manifest["format"] == 1:
            emit([say("begun-by-earlier-release", folder=self.folder)])
        if self._upgrades:
            emit([say("packages-upgraded", folder=self.folder, upgrades="; ".join(self._upgrades))])

    def _chunks(self) -> list[Path]:
        return sorted((self.folder / CHUNKS).glob("[0-9]*.parquet"))

    def _write(self, path: Path, table: pd.DataFrame) -> None:
        arrow = pa.Table.from_pandas(table, preserve_index=False)
        sink = pa.BufferOutputStream()
        metadata = {"jaxenc": json_text(self.manifest)}
        pq.write_table(arrow.replace_schema_metadata(metadata), sink, write_page_checksum=True)
        write_file(path, sink.getvalue().to_pybytes())

    def read(self) -> pd.DataFrame:
        """Every replicate done so far, once each, in order of cell and seed."""
        tables = []
        for path in self._chunks():
            try:
                # From memory, since Windows would not delete a damaged file that the reader left open.
                with pq.ParquetFile(
                    pa.BufferReader(path.read_bytes()), page_checksum_verification=True
                ) as file:
                    table = file.read(use_threads=False)
                config = json.loads(table.schema.metadata[b"jaxenc"])["config"]
            except (OSError, ValueError, LookupError, TypeError, pa.ArrowException):
                emit([say("chunk-damaged", path=path)])
                path.unlink()
                continue
            if config != self.manifest["config"]:
                raise DataError(f"{path} comes from a different sweep. Move it out of this folder.")
            tables.append(table)
        if not tables:
            return pd.DataFrame({"cell": [], "seed": []}, dtype=int)
        # Two runs that share a folder may both do a replicate, and get the same answer.
        done = (
            pa.concat_tables(tables, promote_options="permissive")
            .to_pandas()
            .drop_duplicates(["cell", "seed"])
        )
        return done.sort_values(["cell", "seed"], ignore_index=True)

    def add(self, chunk: pd.DataFrame) -> None:
        """Keep the replicates of one cell. The first chunk claims the folder for this config."""
        if not (self.folder / MANIFEST).exists():
            write_file(self.folder / MANIFEST, json_text(self.manifest))
        self._write(
            self.folder / CHUNKS / f"{chunk.cell.iloc[0]:06d}-{chunk.seed.iloc[0]:010d}.parquet", chunk
        )

    def finish(self) -> pd.DataFrame:
        """Gather the chunks into one table, and write it."""
        table = self.read()
        self._write(self.folder / RESULTS, table)
        return table


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key in {**new, **old} if prefix else new:
        if isinstance(value := new.get(key), Mapping):
            yield from _changes(old.get(key, {}), value, f"{prefix}{key}.")
        elif old.get(key) != value:
            yield f"{prefix}{key} was {old.get(key)!r} and is now {value!r}"


def _edited(old: Mapping[str, list[float]], new: Mapping[str, list[float]]) -> Iterator[str]:
    for name in sorted({*old, *new}):
        before, after = old.get(name, []), new.get(name, [])
        if len(before) != len(after) or not np.allclose(before, after, rtol=1e-4, atol=1e-6):
            yield f"the {name} has been changed"
