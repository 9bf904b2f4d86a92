"""From the chosen rows and terms to the arrays of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, check_choice, flag, listing
from covpen_utils.extensions.applied.design.clusters import number_clusters
from covpen_utils.extensions.applied.design.collinearity import drop_collinear
from covpen_utils.extensions.applied.design.counts import NO_WEIGHTS
from covpen_utils.extensions.applied.design.imputation import Imputation
from covpen_utils.extensions.applied.design.independence import NO_MATCHED_SETS
from covpen_utils.extensions.applied.design.outcome_leaks import made_from_the_time
from covpen_utils.extensions.applied.design.outcomes import Expected, Response, read_response
from covpen_utils.extensions.applied.design.roles import Roles
from covpen_utils.extensions.applied.design.rows import explain_refusals
from covpen_utils.extensions.applied.design.selection import select
from covpen_utils.extensions.applied.design.spans import FollowUp, has_recurrent_events, periods
from covpen_utils.extensions.applied.design.strata import Strata
from covpen_utils.extensions.applied.design.terms import Terms
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.fitting.design import Covariance, Design
from covpen_utils.models import Model, Outcome, check_companions, encode
from covpen_utils.runtime.memory import require_memory

MIN_EVENTS = 5
_SPARE_ROWS = 3  # p must be this far below n, as the baseline has up to two parameters


@dataclass(frozen=True)
class Data:
    """A table made ready to fit: n rows and p terms."""

    design: Design
    """The design matrix, of shape (n, p), with gaps filled. It is centred within each stratum, and
    within each of its `spans.periods`."""
    means: Array
    """The mean of each term over all rows: shape (p,)."""
    index: pd.Index
    """The label of each fitted row. Spans that were joined have the label of the last."""
    used: pd.Index
    """The labels of all the rows that were used, before any spans were joined."""
    outcome: Outcome
    terms: Terms
    """One for each column of the design."""
    notes: list[str]
    warnings: list[str]
    strata: Strata | None
    stratum: Array
    """The number of each row's stratum; all zero if there are none."""
    offsets: Array
    """The means of each stratum's largest period, minus `means`: shape (strata, p)."""
    drift: Array | None
    """The means of each row's period minus those, of shape (n, p); None if there are no others."""
    centred: Array
    """The terms minus `means`, whatever the stratum, with NaN where a gap was filled."""
    imputation: Imputation | None
    """How missing values are filled; None if incomplete rows are dropped."""
    gaps: pd.Series | None
    """How many cells of each column were filled; None without imputation."""
    basis: Array | None
    """The result of `Terms.basis`, with NaN for missing values; None without imputation."""
    cluster: Array | None
    """The number of each row's cluster, from 0 to G − 1; None if the rows are independent."""
    errors: str
    """The kind of standard errors: "robust" or "model"."""
    follow_up: FollowUp
    competing: list[str]
    """The codes of the event column that count as censored, but may be competing events."""
    recurrent: bool
    """Whether some people have further spans after an event."""
    outcome_name: str
    """The name of the outcome's column: for a survival model, that of the times."""


def prepare(model: Model, roles: Roles, options: Mapping[str, Any], remarks: Remarks) -> Data:
    """Return the arrays on which `model` is fitted, or say why it cannot be."""
    errors = check_choice("errors", options["errors"], ["robust", "model"])
    expected = _expected_outcome(model, roles, options)
    chosen = select(roles, expected, options, remarks)

    response, terms, covariance = chosen.response, chosen.terms, options["covariance"]
    with explain_refusals(chosen.loss):
        if expected.kind == "any":
            outcome = model.read_outcome(response.y, response.event, expected.label)
        else:
            outcome = _encode(model, response)
        _check_size(outcome, len(chosen.index), len(terms), covariance is not None)
        cluster = None
        if chosen.cluster is not None:
            cluster = number_clusters(chosen.cluster)
            clusters = f"The rows form {cluster.max() + 1} clusters of {chosen.cluster.name!r}."
            outcome = replace(outcome, description=f"{outcome.description} {clusters}")
    _check_memory(len(chosen.index), terms, min(outcome.events, len(chosen.follow_up.times)))

    stratum = np.zeros(len(chosen.index), int) if response.stratum is None else response.stratum
    basis, imputation = terms.basis(chosen.columns), None
    if expected.kind == "time":
        remarks.warnings += made_from_the_time(basis, [part.name for part in terms.parts], response)
    period = stratum if response.entry is None else periods(*response.spans())
    grouped, split = bool(response.strata or period.any()), period.max() > stratum.max()
    if grouped or terms.formula:
        group = "period of follow-up" if split else "stratum"
        terms = _drop_constant(terms, basis, period, group, remarks.notes)
    known = (
        None if covariance is None else Covariance(terms.align_covariance(covariance), len(terms))
    )
    observed = terms.multiply(basis)
    if chosen.gaps is None:
        matrix = observed.copy() if grouped else observed
    else:
        imputation = Imputation.learn(terms, basis, stratum, known)
        matrix = imputation.fill(terms, basis, stratum)
        if known:  # conditional means vary less than the values that they stand for
            known = Covariance(known.matrix - imputation.unknown(terms, basis, stratum), len(terms))

    means = matrix.mean(axis=0)
    matrix -= means
    if observed is not matrix:
        observed = observed - means
    centres = np.zeros((1, len(means)))
    if grouped:  # the penalty must not charge for differences that the baseline absorbs
        centres = pd.DataFrame(matrix).groupby(period).mean().to_numpy()
        matrix -= centres[period]
    if known:
        design = Design(matrix, known)
    else:
        design, kept = drop_collinear(matrix, observed, terms.names, remarks.notes)
        observed = design.X if observed is matrix else observed[:, kept]
        means, centres, terms = means[kept], centres[:, kept], terms.only(kept)
    offsets, drift = centres, None
    if split:
        largest = pd.Series(np.bincount(period)[period]).groupby(stratum).idxmax()
        offsets = centres[period[largest]]
        drift = centres[period] - offsets[stratum]
    return Data(
        design=design,
        means=means,
        index=chosen.index,
        used=chosen.used,
        outcome=outcome,
        terms=terms,
        notes=remarks.notes,
        warnings=remarks.warnings,
        strata=response.strata,
        stratum=stratum,
        offsets=offsets,
        drift=drift,
        centred=observed,
        imputation=imputation,
        gaps=chosen.gaps,
        basis=basis if imputation else None,
        cluster=cluster,
        errors=errors,
        follow_up=chosen.follow_up,
        competing=response.competing,
        recurrent=cluster is not None
        and response.entry is not None
        and has_recurrent_events(*response.spans(), cluster),
        outcome_name=str(roles.responses["y"].name),
    )


def _expected_outcome(model: Model, roles: Roles, options: Mapping[str, Any]) -> Expected:
    """Say what kind of outcome `model` needs, and refuse the options that it cannot take."""
    positive, event_value = options["positive"], options["event_value"]
    if positive is not None and (event_value is not None or not model.labelled_outcome):
        raise InputError("positive names a class of a two-class outcome; event_value an event.")
    label = event_value if positive is None else positive
    if "strata" in roles.responses and model.outcome_kind == "classes" and not model.companions:
        raise InputError(
            f"{type(model).__name__} takes no strata. {NO_MATCHED_SETS} For a few large groups, "
            f"use the column as a covariate, with {flag('categorical')}."
        )
    if options["weights"] is not None:
        raise InputError(
            f"covpen takes no weights. {NO_WEIGHTS} If each row stands for a whole number of "
            f"identical observations, name that column with {flag('counts')}."
        )
    check_companions(
        model, entry=roles.responses.get("entry"), strata=roles.responses.get("strata")
    )
    own_reader = type(model).read_outcome is not Model.read_outcome
    kind = "any" if own_reader else model.outcome_kind
    timed = model.outcome_kind == "time"
    return Expected(kind, model.labelled_outcome, label, timed, model.takes_time_zero)


def _drop_constant(
    terms: Terms, basis: Array, period: Array, group: str, notes: list[str]
) -> Terms:
    """Leave out each term that is constant within every `period`, which users know as `group`."""
    groups = pd.DataFrame(terms.multiply(basis)).groupby(period)
    low, high = groups.min(), groups.max()
    varies = ((high - low).max() > 1e-9 * (high.max() - low.min()) + 1e-14 * high.abs().max()).array
    if all(varies):
        return terms
    names = listing(name for name, used in zip(terms.names, varies, strict=True) if not used)
    several = period.any()
    if not any(varies):
        groups_name = "strata" if group == "stratum" else "periods of follow-up"
        cause = f"the {groups_name} determine" if several else "there is one value of"
        raise InputError(f"No usable covariate is left: {cause} {names}.")
    where = f" within each {group}" if several else ""
    notes.append(f"Left out {names}: constant{where}.")
    return terms.only(np.flatnonzero(varies).tolist())


def _encode(model: Model, response: Response) -> Outcome:
    t = encode(model, response.y, response.event, entry=response.entry, strata=response.stratum)
    text = f"{type(model).__name__} model of {response.account}."
    if response.competing:
        text += f" The ratios are cause-specific: {listing(response.competing)} counts as censored."
    return Outcome(t, text, response.events)


def read_outcome(model: Model, y: Any, event: Any, label: Any) -> Outcome:
    """Read an outcome column by the model's `outcome_kind`: the default of `Model.read_outcome`."""
    if not isinstance(y, pd.Series):
        raise InputError(
            f"y must be a pandas Series, not {type(y).__name__}. For arrays, use encode."
        )
    if label is not None and model.outcome_kind == "any":
        raise InputError(f"{type(model).__name__} has no classes: leave out {label!r}.")
    columns = {"y": y} if event is None else {"y": y, "event": event}
    expected = Expected(model.outcome_kind, True, label)
    return _encode(model, read_response(columns, expected, Remarks()))


def _check_memory(n: int, terms: Terms, event_times: int) -> None:
    """Refuse a fit that cannot have its arrays. Their numbers were measured with tracemalloc."""
    p = len(terms)
    name, widest = max(terms.groups.items(), key=lambda group: len(group[1]))
    for_test_of_hazards = 4 * n * len(widest) + 3 * event_times * p if event_times else 0
    advice = f"There are {n:,} rows and {p:,} covariates. Keep fewer."
    if len(widest) > p / 2:
        advice += f" {name!r} alone has {len(widest):,}: merge its rare levels, or leave it out."
    require_memory(8 * (4 * n * p + 5 * p**2 + for_test_of_hazards), advice=advice)


def _check_size(outcome: Outcome, n: int, p: int, known_covariance: bool) -> None:
    if outcome.events < MIN_EVENTS:
        raise InputError(
            f"Too few events: at least {MIN_EVENTS} are needed (of each class, if there are two). "
            f"{outcome.description} Add rows, or use an exact method."
        )
    if p > n - _SPARE_ROWS and not known_covariance:
        raise InputError(
            f"There are {p} covariates but only {n} complete rows; p must be at most n − "
            f"{_SPARE_ROWS}. Drop columns, add rows, or give a known covariance of the covariates."
        )
