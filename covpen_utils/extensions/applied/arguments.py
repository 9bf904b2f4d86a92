"""The arguments of `covpen debias`. It loads no numerical library, so that --help is quick."""

import argparse
from pathlib import Path
from typing import Any

from covpen_utils.extensions.applied.options import OPTIONS, Option


def add_debias_arguments(debias: argparse.ArgumentParser) -> None:
    """Give the command's parser its file, a flag for each option, and those for the output."""
    model = debias.add_mutually_exclusive_group(required=True)
    for option in OPTIONS:
        if option.metavar:
            (model if option.name in ("outcome", "time") else debias).add_argument(
                f"--{option.name.replace('_', '-')}",
                metavar=option.metavar,
                help=option.help,
                **_parsing(option),
            )
    add = debias.add_argument
    add(
        "file",
        metavar="FILE",
        help="a table with a header, such as a CSV or xlsx file; - is standard input",
    )
    add(
        "--test",
        nargs="+",
        action="append",
        default=[],
        metavar="COL",
        help="test these columns or terms jointly; repeat the flag for another test",
    )
    add("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    add(
        "--zero-bias", action="store_true", help="use the paper's estimator: the penalty with K = 1"
    )
    add(
        "--out",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="folder for the CSV and the report (default: the current one)",
    )
    add("--no-report", action="store_true", help="skip the HTML report")


def _column_and_level(text: str) -> tuple[str, str]:
    column, separator, level = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"expected COL=LEVEL, not {text!r}")
    return column, level


class _Once(argparse.Action):
    """Store a flag's last value, and note for a warning if it was given another before."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in ("", value):
            vars(namespace).setdefault("repeated", {})[flag] = value
        setattr(namespace, self.dest, value)


def _parsing(option: Option) -> dict[str, Any]:
    """Return how argparse gathers an option's values."""
    if option.kind == "dict":
        return {"type": _column_and_level, "action": "append", "default": []}
    if option.kind.startswith("list"):
        return {"nargs": "+", "action": "extend", "default": []}
    return {"action": _Once, "default": ""}
