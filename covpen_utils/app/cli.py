"""The `covpen` command."""

import argparse
import errno
import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from covpen_utils._version import __version__
from covpen_utils.app.signals import stops_as_interrupts
from covpen_utils.loader import from_extension, has_extensions


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="covpen", description="Shrinking without rotation.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"covpen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    add = command("reproduce", "run the notebooks and write their figures").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the figures (default: figures, or figures-custom if a parameter changes "
        "the results)",
    )
    add(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        metavar="NN",
        help="run only the notebooks with these numbers (default: all that write figures)",
    )
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter in each notebook that has it; write a list as 0.1,0.5. "
        "An unknown name or a value of the wrong type is refused",
    )
    add("--scheduler", metavar="ADDRESS", help="run the simulations on this Dask cluster")
    add("--cache-dir", metavar="DIR", help="keep finished points here, and resume from them")

    if has_extensions():
        debias = command("debias", "unbiased coefficients and intervals for a table")
        from_extension("add_debias_arguments")(debias)

    init = command("init", "copy the notebooks and the manual to a folder; nothing is overwritten")
    init.add_argument(
        "folder", type=Path, metavar="DIR", help="the folder, which is made if it is missing"
    )
    return parser


def _skip_iri_checks() -> None:
    """Spare the two seconds in which jsonschema, loaded by nbformat, builds a parser of IRIs.

    That parser is optional, and the notebook format has no IRI to check.
    """
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]


def _run(command: str, **options: Any) -> None:
    # Each command imports its own machinery, so that the others start quickly.
    if command != "debias":
        _skip_iri_checks()
    if command == "reproduce":
        from covpen_utils.app.reproduce import reproduce

        execution = {name: options[name] for name in ("scheduler", "cache_dir") if options[name]}
        reproduce(options["out"], options["only"], dict(options["parameter"]), execution)
    elif command == "debias":
        analyse = from_extension("analyse")
        out, report = options.pop("out"), not options.pop("no_report")
        analyse({**options, "reference": dict(options["reference"])}, out, report)
    else:
        from covpen_utils.app.catalogue import copy_notebooks

        copied, present = copy_notebooks(options["folder"])
        print(f"Copied {len(copied)} notebooks to {options['folder']}. Open them with: jupyter lab")
        if present:
            print(f"Left as they were: {', '.join(present)}")


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    options = vars(_parser().parse_args(arguments))
    from covpen_utils.errors import CovpenError  # it loads NumPy, which --help does not need

    repeated = options.pop("repeated", {})
    try:
        with stops_as_interrupts():
            _run(**options)
        for flag, value in repeated.items():
            print(f"Warning: {flag} takes one value, so only {value!r} was used.", file=sys.stderr)
    except CovpenError as error:
        print(f"covpen: {error}", file=sys.stderr)
        return 1
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        advice = "Close other programs, or use a machine with more."
        print(f"covpen: Out of memory{cause}. {advice}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may be gone
            print("\ncovpen: interrupted", file=sys.stderr)
        return 130
    except OSError as error:
        closed_pipe = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE,)
        if error.errno not in closed_pipe or error.filename:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
