"""Unbiased coefficients for arrays, a table or a file."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from covpen_utils.errors import (
    ConvergenceError,
    CovpenWarning,
    InputError,
    check_choice,
    check_number,
)
from covpen_utils.extensions.applied.design.formulas import named_as_factors
from covpen_utils.extensions.applied.design.prepare import prepare
from covpen_utils.extensions.applied.design.roles import Roles, array_roles, is_named, table_roles
from covpen_utils.extensions.applied.inference.drift import DRIFT_ADVICE
from covpen_utils.extensions.applied.inference.estimation import (
    DEFAULT_STRENGTH,
    ZERO_BIAS,
    estimate,
)
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.io.reader import read_table
from covpen_utils.extensions.applied.io.stat_formats import label_of
from covpen_utils.extensions.applied.options import (
    OPTIONS,
    Step,
    declared,
    document_options,
    with_defaults,
)
from covpen_utils.extensions.applied.result import Debiased
from covpen_utils.models import Model, get_model

# A notebook that lacks these parameters may use their names for other things, such as an array.
_COMMON_WORDS = ("cluster", "counts", "errors", "ties", "weights")


@document_options(Step.ROLE, Step.FIT)
def debias(
    model: str | Model, X: Any, y: Any, *, strength: float | str = DEFAULT_STRENGTH, **options: Any
) -> Debiased:
    """Estimate unbiased coefficients, with intervals, even if the covariates are many.

    With p covariates for n rows, maximum likelihood exaggerates the coefficients unless p/n is
    small. This fits with an intercept and a penalty that shrinks all coefficients by one factor.
    It then estimates the remaining inflation K from the rows, and divides it out. Coefficients are
    log odds ratios or log hazard ratios.

    Parameters
    ----------
    model : {"logit", "cox", "weibull"} or Model
        The regression model.
    X : DataFrame or array of shape (n, p)
        The covariates, without an intercept. Text columns become dummies. Incomplete rows are left
        out, as are ids, dates, free text, and constant or collinear columns; the result lists them.
    y : Series or array of shape (n,)
        Two classes for logit; times for Cox and Weibull. Each option of the type "column" is
        given in the same way, with one value for each row.
    strength : float or "zero-bias", default 0.3
        The strength of the penalty: the paper's τ′, or its η′ with a `covariance`. "zero-bias"
        searches for the strength that gives K = 1, which is the paper's own estimator.
    **options

    Returns
    -------
    Debiased
        The coefficients, with their intervals, tests and predictions. Print it for a summary.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message names the cause and the remedy.
    ConvergenceError
        If the fit does not converge.

    Warns
    -----
    CovpenWarning
        For each of the result's ``notes`` (what was left out) and ``warnings`` (what looks
        mistaken, or makes the method less reliable).

    See Also
    --------
    debias_table : The same for one table, whose columns are named by their role.
    debias_file : The same for a file.

    Notes
    -----
    The penalties are those of Massa, Jonker and Coolen (arXiv:2209.04270). Estimating K from a
    real table goes beyond that paper, and rests on simulations, not on a theorem.

    Examples
    --------
    Of 40 covariates, only the first has an effect: a log odds ratio of 1.

    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 40))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> result = cp.debias("logit", X, y)
    >>> result.summary().loc["x0", ["coef", "lower", "upper"]].round(1).to_dict()
    {'coef': 0.9, 'lower': 0.7, 'upper': 1.2}
    """
    options, remarks = with_defaults(options, Step.ROLE, Step.FIT), Remarks()
    return _run(get_model(model), array_roles(X, y, options, remarks), strength, options, remarks)


@document_options(Step.TABLE, Step.ROLE, Step.FIT)
def debias_table(
    table: Any, *, strength: float | str = DEFAULT_STRENGTH, **options: Any
) -> Debiased:
    """Run `debias` on a table: a logit model of `outcome`, or a survival model of `time`.

    Parameters
    ----------
    table : DataFrame
        A pandas, polars or Arrow table. `outcome` or `time` names one of its columns, and so does
        each option of the type "column". The other columns are the covariates.
    strength : float or "zero-bias", default 0.3
        The strength of the penalty, as for `debias`.
    **options

    Returns
    -------
    Debiased
        The coefficients, with their intervals, tests and predictions. Print it for a summary.

    Raises
    ------
    InputError
        If the table or an option cannot be used. The message names the cause and the remedy.
    ConvergenceError
        If the fit does not converge.

    Warns
    -----
    CovpenWarning
        For each of the result's ``notes`` (what was left out) and ``warnings`` (what looks
        mistaken, or makes the method less reliable).

    See Also
    --------
    debias : The same for covariates and an outcome that are given apart.
    debias_file : The same for a file.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"dose": rng.normal(size=300), "sex": rng.choice(["f", "m"], 300)})
    >>> death = rng.exponential(np.exp(-0.5 * table["dose"]))  # a log hazard ratio of 0.5
    >>> table["years"] = np.minimum(death, 2)
    >>> table["died"] = death < 2
    >>> result = cp.debias_table(table, model="cox", time="years", event="died")
    >>> result.coef.round(1).to_dict()
    {'dose': 0.5, 'sex[f]': -0.1}
    """
    options = with_defaults(options, Step.TABLE, Step.ROLE, Step.FIT)
    classes = is_named(options["outcome"])
    model = get_model(options["model"] or ("logit" if classes else "weibull"))
    if model.outcome_kind == ("time" if classes else "classes"):
        needed = "a time column" if classes else "an outcome column"
        raise InputError(f"The {type(model).__name__} model needs {needed}.")
    for option, role in (("positive", "outcome"), ("event_value", "event")):
        options[option] = label_of(options[option], options[role], table)
    asked = options["reference"] or {}
    options["reference"] = {name: label_of(level, name, table) for name, level in asked.items()}
    result = _run(model, table_roles(table, options), strength, options, Remarks())
    from_reading = table.attrs if isinstance(table, pd.DataFrame) else {}  # already issued
    result.notes[:0] = from_reading.get("notes", [])
    result.warnings[:0] = from_reading.get("warnings", [])
    return result


@document_options(*Step)
def debias_file(
    file: str | Path,
    *,
    covariance: str | Path = "",
    zero_bias: bool = False,
    strength: float | str = "",
    **options: Any,
) -> Debiased:
    """Read a file with `read_table`, and run `debias_table` on it, as ``covpen debias`` does.

    An option of "" counts as not given. Messages name rows by their line in the file.

    Parameters
    ----------
    file : str or Path
        A table with a header, such as a CSV or xlsx file. "-" is standard input.
    covariance : str or Path, optional
        A file with the known covariance of the covariates, with their names as its header and,
        if you like, as its first column.
    zero_bias : bool, default False
        Use the paper's estimator, whose penalty gives K = 1, unless a `strength` is given.
    strength : float or "zero-bias", optional
        The strength of the penalty, as for `debias`.
    **options

    Returns
    -------
    Debiased
        The coefficients, with their intervals, tests and predictions. Print it for a summary.

    Raises
    ------
    InputError
        If the file or an option cannot be used. The message names the cause and the remedy.
    ConvergenceError
        If the fit does not converge.

    Warns
    -----
    CovpenWarning
        For each of the result's ``notes`` (what was left out) and ``warnings`` (what looks
        mistaken, or makes the method less reliable).

    See Also
    --------
    debias : The same for covariates and an outcome that are given apart.
    debias_table : The same for one table, whose columns are named by their role.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.normal(size=300)
    >>> cured = dose + rng.logistic(size=300) > 0  # a log odds ratio of 1
    >>> pd.DataFrame({"dose": dose, "cured": cured}).to_csv("trial.csv", index=False)
    >>> result = cp.debias_file("trial.csv", outcome="cured")
    >>> result.summary().loc["dose", ["coef", "lower", "upper"]].round(1).to_dict()
    {'coef': 1.3, 'lower': 1.0, 'upper': 1.7}
    """
    given = {name: x for name, x in options.items() if not (isinstance(x, str) and not x)}
    options = with_defaults(given, *Step)
    reading = {option.name: options.pop(option.name) for option in declared(Step.FILE)}
    if isinstance(options["reference"], str):  # COL=LEVEL, as on the command line
        options["reference"] = dict([options["reference"].partition("=")[::2]])
    table = read_table(file, line_numbers=True, categorical=_label_columns(options), **reading)
    if covariance:
        matrix = read_table(covariance, encoding=reading["encoding"], decimal=reading["decimal"])
        rows, columns = matrix.shape
        if columns not in (rows, rows + 1):
            raise InputError("The covariance file must hold a square table under its header.")
        names = matrix.columns  # the first may hold the rows' names; if not, rows follow columns
        options["covariance"] = matrix.set_index(names[0] if columns > rows else names)
    if isinstance(zero_bias, str):  # papermill leaves a lower-case false as text
        zero_bias = check_choice("zero_bias", zero_bias.lower(), ["true", "false", ""]) == "true"
    if strength == "":
        strength = ZERO_BIAS if zero_bias else DEFAULT_STRENGTH
    return debias_table(table, strength=strength, **options)


def _label_columns(options: Mapping[str, Any]) -> list[Any]:
    """Name the columns whose cells are labels, even if they look like numbers."""
    names = [*(options["reference"] or ()), *named_as_factors(options["formula"])]
    for given in (options["categorical"], options["strata"], options["cluster"]):
        if pd.api.types.is_list_like(given):
            names += list(given)
        elif is_named(given):
            names.append(given)
    return names


def file_options(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options of `debias_file` out of a notebook's `variables`, such as ``globals()``.

    Parameters
    ----------
    variables : mapping
        Values by name. Those that are not named like an option are ignored.

    Returns
    -------
    dict
        Keyword arguments for `debias_file`.
    """
    names = ["zero_bias", *(option.name for option in OPTIONS if option.metavar)]
    found = {name: variables[name] for name in names if name in variables}
    return {k: x for k, x in found.items() if k not in _COMMON_WORDS or isinstance(x, str | int)}


def _with_ties(model: Any, ties: str) -> Model:
    """Return the model with the option `ties` set on it."""
    if ties == "auto":
        return model
    if not hasattr(model, "ties"):
        raise InputError(f"{type(model).__name__} takes no ties. The Cox model does: --model cox.")
    if model.ties not in ("auto", ties):
        raise InputError(f"The model has ties={model.ties!r}, but the option {ties!r}. Give one.")
    return replace(model, ties=ties)


def _run(
    model: Model, roles: Roles, strength: float | str, options: Mapping[str, Any], remarks: Remarks
) -> Debiased:
    if isinstance(strength, str):
        check_choice("strength", strength, [ZERO_BIAS])
    else:
        check_number("strength", strength, positive=True)
    model = _with_ties(model, options["ties"])
    data = prepare(model, roles, options, remarks)
    try:
        uncertainty, cautions = estimate(model, data, strength)
    except ConvergenceError as error:  # a warning about the table often names the cause
        causes = [*data.warnings, *([DRIFT_ADVICE] if "entry" in roles.responses else [])]
        raise ConvergenceError(" ".join([str(error), *causes])) from None
    result = Debiased(model, data, uncertainty, uncertainty.fit.strength, cautions)
    for message in result.notes + result.warnings:
        warnings.warn(message, CovpenWarning, stacklevel=3)
    return result
