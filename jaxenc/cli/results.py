"""Where a command's results go: the folder of ``--out``, and standard output."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxenc.cli.console import say
from jaxenc.errors import emit
from jaxenc.files.output import PathLike, check_output, json_text, write_files
from jaxenc.wording import sentences

if TYPE_CHECKING:
    from jaxenc.estimation.result import Result
    from jaxenc.policies.policy import Policy

RESULTS, REPORT = "results.json", "report.html"
POLICY, DETERMINISTIC, SQL = "policy.jaxenc", "policy-deterministic.jaxenc", "policy.sql"


def check_folder(out: Path | None, *inputs: PathLike | None, policies: bool = True) -> None:
    """Refuse, before the long work, a folder that cannot take the results."""
    if out is not None:
        names = (RESULTS, REPORT, POLICY, DETERMINISTIC, SQL) if policies else (RESULTS, REPORT)
        check_output([out / name for name in names], inputs=inputs)


def deliver(
    *results: "Result",
    out: Path | None,
    json: bool,
    files: "Mapping[str, Policy | bytes | str] | None" = None,
    document: dict[str, Any] | None = None,
    note: str | None = None,
) -> None:
    """Write the results, the report and further ``files`` as one set, and then print the results.

    The JSON is ``document``, or by default that of the first result. ``note`` heads the report.
    """
    text = json_text(results[0].to_dict() if document is None else document)
    emit(message for result in results for message in result.warnings)
    contents: dict[str, bytes | str] = {}
    if out is not None:
        from jaxenc.policies.policy import to_bytes
        from jaxenc.report.html import render

        contents = {RESULTS: text, REPORT: render(*results, note=note)}
        for name, item in (files or {}).items():
            contents[name] = item if isinstance(item, bytes | str) else to_bytes(item)
        write_files(out, contents)
        emit(
            sentences.say("stale-policy-file", path=out / name)
            for name in (POLICY, DETERMINISTIC, SQL)
            if name not in contents and os.path.exists(out / name)
        )
    if json:
        print(text, end="")
    else:
        from rich.console import Console

        from jaxenc.report.terminal import show

        for result in results:
            show(result, Console())
    if contents:
        say("Wrote", f"{', '.join(contents)} in {out}")
