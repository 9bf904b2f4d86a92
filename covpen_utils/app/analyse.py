"""`covpen debias`: the coefficient table of a file, and notebook 08 as its HTML report."""

import warnings
from html import escape
from pathlib import Path
from typing import Any

from covpen_utils.errors import CovpenWarning, InputError
from covpen_utils.inference.table import debias_file
from covpen_utils.output import to_csv, write_files

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc; }
p, li { max-width: 46em; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.7em; text-align: right; }
th { position: sticky; top: 0; background: #e8ecf0; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #f5f7f9; }
.anchor-link { display: none; }
@media print { .scroll { max-height: none !important; } }
"""


def analyse(parameters: dict[str, Any], out: Path, report: bool) -> None:
    """Print the result and write its files. `parameters` are those of notebook 08."""
    options = dict(parameters)
    file, level = Path(options["file"]), options.pop("level")
    options.pop("test", None)
    names = f"{file.stem}_coefficients.csv", f"{file.stem}_report.html"
    for source in filter(Path.is_file, [file, Path(options["covariance"])]):
        if any((out / name).exists() and (out / name).samefile(source) for name in names):
            raise InputError(f"The results would overwrite {source}. Choose another --out.")
    with warnings.catch_warnings(action="ignore", category=CovpenWarning):  # printed below
        result = debias_file(**options)
    summary = result.summary(level)
    print(summary.to_string(float_format="{:.4g}".format), result, sep="\n\n", flush=True)
    contents = {names[0]: to_csv(summary.reset_index()).encode("utf-8-sig")}
    if report:
        contents[names[1]] = _report({**options, "level": level}).encode()
    write_files(out, contents)
    print("\nWrote", " and ".join(str(out / name) for name in contents))


def _report(parameters: dict[str, Any]) -> str:
    """Return notebook 08 as a page with no code, no scripts and no outside resources."""
    from nbconvert import HTMLExporter  # Jupyter loads only once the table has proved sound

    from covpen_utils.app.catalogue import catalogue
    from covpen_utils.app.runner import execute

    notebook = execute(catalogue()["08"], parameters, quiet=True)
    notebook.cells = [cell for cell in notebook.cells if "not-in-report" not in cell.metadata.tags]
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.output_type != "stream"]
    exporter = HTMLExporter(template_name="basic", exclude_input=True, exclude_output_prompt=True)
    title = escape(f"Unbiased coefficients for {Path(parameters['file']).name}")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
        f"{exporter.from_notebook_node(notebook)[0]}</body></html>\n"
    )
