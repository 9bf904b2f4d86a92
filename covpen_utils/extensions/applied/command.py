"""`covpen debias`: the coefficient table of a file, on the terminal, as CSV and as a report."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from covpen_utils.errors import CovpenError, CovpenWarning, InputError
from covpen_utils.extensions.applied.debiasing import debias_file
from covpen_utils.extensions.applied.report import page, terminal
from covpen_utils.runtime.files import check_writable, expand, to_csv, write_files


def analyse(parameters: dict[str, Any], out: Path, report: bool) -> None:
    """Write a result's files and print it. `parameters` are those of notebook 08."""
    options, out = dict(parameters), expand(out)
    file, level = Path(options["file"]), options.pop("level")
    to_test = options.pop("test", [])
    csv, html = (out / f"{file.stem}_{end}" for end in ("coefficients.csv", "report.html"))
    check_writable(out)
    _refuse_to_overwrite([file, Path(options.get("covariance") or "")], [csv, html])
    with warnings.catch_warnings(action="ignore", category=CovpenWarning):  # printed below
        result = debias_file(**options)
    tests = [result.test(names) for names in to_test]

    # The files come before the printing, whose reader may leave early, as `head` does.
    text = terminal.text(result, level, tests)
    table = to_csv(result.summary(level).reset_index())
    written: dict[Path, bool] = {}
    try:
        written[csv] = bool(write_files(out, {csv.name: table.encode("utf-8-sig")}))
        if report:
            try:
                data = page.page(result, level, f"Unbiased coefficients for {file.name}", tests)
                written[html] = bool(write_files(out, {html.name: data}))
            except Exception as error:
                cause = error if isinstance(error, CovpenError) else repr(error)
                raise CovpenError(f"The CSV is written, but the report failed: {cause}") from error
    finally:
        cautions = list(result.warnings)
        if csv in written and html not in written and os.path.isfile(html):
            cautions.append(f"{html} is stale: it is from an earlier run than {csv.name}.")
        files = [f"{'Replaced' if old else 'Wrote'} {path}" for path, old in written.items()]
        _show([text, "\n".join(files)], [f"Warning: {caution}" for caution in cautions])


def _refuse_to_overwrite(sources: list[Path], targets: list[Path]) -> None:
    for source in sources:
        for target in targets:
            with suppress(OSError):  # one of the two does not exist
                if target.samefile(expand(source)):
                    raise InputError(f"The results would overwrite {source}. Choose another --out.")


def _show(paragraphs: list[str], cautions: list[str]) -> None:
    """Print the warnings last, and on standard error too if that goes elsewhere."""
    try:
        print(*filter(None, [*paragraphs, terminal.wrap(cautions)]), sep="\n\n", flush=True)
    finally:
        if cautions and not _one_destination():
            print(*cautions, sep="\n", file=sys.stderr)


def _one_destination() -> bool:
    try:
        out, errors = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (OSError, ValueError):  # a stream that is no file
        return False
    # On Windows every pipe and console may have the number 0, which identifies nothing.
    return out.st_ino != 0 and os.path.samestat(out, errors)
