"""The options of `debias`, declared once for its functions, the command line and notebook 08."""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Step(Enum):
    """What an option is about, which decides the functions that take it."""

    FILE = auto()
    """How to read the file: an argument of `read_table`."""
    TABLE = auto()
    """Which columns of a table to use."""
    ROLE = auto()
    """A column that goes with the outcome: its name in a table, or its values beside `X`."""
    FIT = auto()
    """How to code and fit the columns."""


@dataclass(frozen=True)
class Option:
    """A keyword argument. If it has a `metavar`, it is a command-line flag too."""

    name: str
    step: Step
    kind: str
    """Its type, for the docstring."""
    help: str
    metavar: str = ""
    default: Any = None
    more: str = ""
    """Further sentences for the docstring. The command line shows only `help`."""


_PLAIN = "unless coded 0/1, true/false or yes/no"
OPTIONS = (
    Option("outcome", Step.TABLE, "str", "a column of two classes: logit model", "COL"),
    Option("time", Step.TABLE, "str", "a column of times: a survival model", "COL"),
    Option(
        "model",
        Step.TABLE,
        "str or Model",
        "for times, cox (recommended) or weibull (the default)",
        "NAME",
    ),
    Option("event", Step.ROLE, "column", "the column that tells events from censored times", "COL"),
    Option(
        "start",
        Step.ROLE,
        "column",
        "the date on which follow-up starts, if the time is the date on which it ends",
        "COL",
        more="The time is then counted in days.",
    ),
    Option(
        "entry",
        Step.ROLE,
        "column",
        "for Cox: the time at which a row comes under observation",
        "COL",
        more="It is on the clock of the times; with `start`, it is a date too. With `cluster`, "
        "a person may have several rows (entry, time].",
    ),
    Option("strata", Step.ROLE, "column", "for Cox: groups that have a baseline each", "COL"),
    Option(
        "cluster",
        Step.ROLE,
        "column",
        "an id shared by rows that are not independent, such as a patient's or a hospital's",
        "COL",
        more="Standard errors, intervals and tests then allow for the dependence.",
    ),
    Option(
        "counts",
        Step.ROLE,
        "column",
        "in a frequency table, how many identical, independent observations each row stands for",
        "COL",
        more="The result is that of the repeated rows, of which there may be up to a million.",
    ),
    Option(
        "weights", Step.FIT, "None", "refused: covpen has no sampling weights; see counts", "COL"
    ),
    Option(
        "ties",
        Step.FIT,
        "str",
        "for Cox: how to treat equal event times: grouped (the default), efron or breslow",
        "HOW",
        default="auto",
        more='"auto" leaves it to the model. "grouped" is exact for times that were rounded up. '
        "A choice that contradicts ``Cox(ties=...)`` is refused.",
    ),
    Option("positive", Step.FIT, "label", f"the class to model, {_PLAIN}", "LABEL"),
    Option(
        "event_value",
        Step.FIT,
        "label",
        f"the label of an event, {_PLAIN}",
        "LABEL",
        more="It may be a list. Every other label counts as censored, so that with competing "
        "events the ratios are cause-specific.",
    ),
    Option(
        "columns",
        Step.TABLE,
        "list of str",
        "use only these covariates",
        "COL",
        default=(),
        more="They are used even if they look like ids or dates.",
    ),
    Option("drop", Step.TABLE, "list of str", "leave these columns out", "COL", default=()),
    Option(
        "keep",
        Step.FIT,
        "list of str",
        "use these columns although they look like ids or dates",
        default=(),
    ),
    Option(
        "categorical", Step.FIT, "list of str", "turn these columns into dummies", "COL", default=()
    ),
    Option(
        "reference",
        Step.FIT,
        "dict",
        "a column's reference level (default: 'no', or its commonest)",
        "COL=LEVEL",
        more="It maps columns to levels. The default for a pandas Categorical is its first level.",
    ),
    Option(
        "formula",
        Step.FIT,
        "str",
        "the right-hand side of a formula, such as 'age * sex + np.log(crp)'",
        "TERMS",
        more="It chooses the covariates. It is run as Python code, so use only one that you trust.",
    ),
    Option(
        "missing",
        Step.FIT,
        "str",
        "what to do with rows that lack a covariate: drop (the default) or impute",
        "HOW",
        default="drop",
        more='"impute" fills each gap from the other covariates of its row.',
    ),
    Option(
        "errors",
        Step.FIT,
        "str",
        "whether to widen the errors where the model fits badly: robust (the default) or model",
        "KIND",
        default="robust",
    ),
    Option(
        "covariance",
        Step.FIT,
        "DataFrame or array",
        "the known covariance of the covariates; allows p >= n",
        "FILE",
        more="It has the shape (p, p), and selects the paper's oracle penalty.",
    ),
    Option("encoding", Step.FILE, "str", "the file's code page, such as cp1250", "NAME"),
    Option("decimal", Step.FILE, "str", "the decimal mark, where the file leaves it open", "MARK"),
    Option("sheet", Step.FILE, "str", "the worksheet of a workbook", "NAME"),
    Option(
        "na_values",
        Step.FILE,
        "list",
        "further codes for a missing value, such as -99",
        "CODE",
        default=(),
    ),
)


def declared(*steps: Step) -> list[Option]:
    return [option for option in OPTIONS if option.step in steps]


def with_defaults(given: Mapping[str, Any], *steps: Step) -> dict[str, Any]:
    """Return every option of `steps`, as `given` or by default. Any other name is refused."""
    defaults = {option.name: option.default for option in declared(*steps)}
    for name in given.keys() - defaults.keys():
        close = difflib.get_close_matches(name, defaults, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(defaults)}."
        raise TypeError(f"Got an unexpected keyword argument {name!r}. {hint}")
    return defaults | {name: value for name, value in given.items() if value is not None}


def document_options(*steps: Step) -> Callable[[_Function], _Function]:
    """List the options of `steps` in place of ``**options``, in a signature and its docstring."""

    def spell_out(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        added = [option for option in declared(*steps) if option.name not in signature.parameters]
        own += [inspect.Parameter(o.name, rest.KEYWORD_ONLY, default=o.default) for o in added]
        function.__signature__ = signature.replace(parameters=own)
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("**options", "\n".join(map(_entry, added)))
        return function

    return spell_out


def _entry(option: Option) -> str:
    text = f"{option.help[0].upper()}{option.help[1:]}. {option.more}"
    body = textwrap.indent(textwrap.fill(text, 88), "    ")
    return f"{option.name} : {option.kind}, optional\n{body}"
