"""Missing values: which rows are complete, and whether dropping the others can mislead."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from covpen_utils.errors import Array, InputError, flag, listing
from covpen_utils.extensions.applied.design.missing_times import EVERY_ROW_NEEDS_A_TIME
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.labels import tidy, unify_labels

_HEAVY_LOSS = 0.2  # losing more than this share of the rows is worth a warning
_LEAST_DIFFERENCE = 0.2  # between two outcomes' shares of missing values
_FALSE_ALARMS = 0.001  # the level of the test for such a difference, over all comparisons
_NEARLY_ALL = 0.97  # allows for a few slips in data entry
_RECORDED_LATER = (
    "Such a column seems to be recorded after the outcome, so it was left out. "
    "If an empty cell means 'none', fill that in."
)
_BIAS_IF_DROPPED = (
    "Dropping these rows can bias the result. "
    f"Fill the gaps, or leave a covariate out with {flag('drop')}."
)
_BIAS_IF_FILLED = (
    "Filling such gaps can bias the result, unless the other covariates account for the "
    f"difference. Compare with a fit that leaves the column out, with {flag('drop')}."
)
_MOSTLY = 0.5
_LEAST_SKIPS = 10  # fewer gaps than this may share an answer by chance


def check_missingness(
    responses: Mapping[str, pd.Series],
    columns: dict[str, pd.Series],
    asked: list[str],
    impute: bool,
    remarks: Remarks,
) -> dict[str, pd.Series]:
    """Warn of gaps that depend on the outcome, and return the `columns` that can be kept.

    A column such as the cause of death is filled in for one outcome only, so dropping incomplete
    rows would remove every other outcome. It is left out, unless it was `asked` for by name.
    """
    watched = {**columns, responses["y"].name: responses["y"]} if "event" in responses else columns
    gaps = {name: gap for name in watched if (gap := pd.isna(watched[name].to_numpy())).any()}
    groups = list(_outcome_groups(responses)) if gaps else []
    after: dict[str, str] = {}
    uneven: dict[str, str] = {}
    filled: dict[str, str] = {}
    untimed: dict[str, str] = {}
    for name, gap in gaps.items():
        found = [
            (gap[inside].mean(), gap[outside].mean(), words)
            for words, inside, outside in groups
            if _differs(gap[inside], gap[outside], _FALSE_ALARMS / len(gaps) / len(groups))
        ]
        if not found:
            continue
        share, rest, words = max(found, key=lambda item: abs(item[0] - item[1]))
        text = f"{name!r} is missing in {share:.0%} of the rows {words}, and {rest:.0%} of the rest"
        if name not in columns:
            untimed[name] = text
        elif max(share, rest) > _NEARLY_ALL and name not in asked:
            after[name] = text
        else:
            (filled if impute else uneven)[name] = text
    for texts, advice in [
        (untimed, EVERY_ROW_NEEDS_A_TIME),
        (after, _RECORDED_LATER),
        (uneven, _BIAS_IF_DROPPED),
        (filled, _BIAS_IF_FILLED),
    ]:
        if texts:
            first, *others = texts
            likewise = f" (likewise {listing(others, len(others))})" if others else ""
            remarks.warnings.append(
                f"Being missing depends on the outcome: {texts[first]}{likewise}. {advice}"
            )
    return {name: column for name, column in columns.items() if name not in after}


def _outcome_groups(responses: Mapping[str, pd.Series]) -> Iterator[tuple[str, Array, Array]]:
    """Yield each group of rows with a like outcome: its description, its mask, and the rest's."""
    for column in (responses[role] for role in ("y", "event") if role in responses):
        known = column.notna().to_numpy()
        if column.nunique() <= 10:
            labels = unify_labels(column)
            for label in sorted(labels.dropna().unique()):
                inside = (labels == label).to_numpy()
                yield f"where {column.name!r} is {label!r}", inside, known & ~inside
        elif column.dtype.kind == "f":
            inside = (column < column.median()).to_numpy()
            yield f"where {column.name!r} is below its median", inside, known & ~inside


def _differs(one: Array, other: Array, level: float) -> bool:
    """Return whether two shares are far apart, and not by chance: χ², with Yates's correction."""
    if not len(one) or not len(other):
        return False
    gap, pooled = abs(one.mean() - other.mean()), np.concatenate([one, other]).mean()
    if gap < _LEAST_DIFFERENCE:
        return False
    scale = 1 / len(one) + 1 / len(other)
    return chdtrc(1, max(gap - scale / 2, 0) ** 2 / (pooled * (1 - pooled) * scale)) < level


def skipped_questions(
    columns: Mapping[str, pd.Series], unused: list[pd.Series], remarks: Remarks
) -> list[str]:
    """Warn of and return the `columns` that do not apply to some, as cigarettes to non-smokers."""
    names = [name for name, column in columns.items() if column.isna().sum() >= _LEAST_SKIPS]
    if not names:
        return []
    sample = slice(None, None, 1 + len(columns[names[0]]) // 5000)  # enough to see the pattern
    gaps = np.array([columns[name].isna().to_numpy()[sample] for name in names], np.float32).T
    found: dict[str, str] = {}
    for question in [*columns.values(), *unused]:
        values = question.iloc[sample]
        codes, answers = pd.factorize(
            values if values.dtype != object else values.map(tidy, "ignore")
        )
        if not 2 <= len(answers) <= 10:
            continue
        rows = (codes == np.arange(len(answers))[:, None]).astype(np.float32)
        sizes, missing = rows.sum(axis=1, keepdims=True), rows @ gaps
        skips = missing > _NEARLY_ALL * sizes  # by answer and column
        inside, outside = (missing * skips).sum(axis=0), (missing * ~skips).sum(axis=0)
        rare = outside < np.minimum(inside, 0.1 * (sizes * ~skips).sum(axis=0))
        for j in np.flatnonzero(rare & (inside >= _LEAST_SKIPS)):
            where = " or ".join(repr(tidy(answer)) for answer in answers[skips[:, j]])
            found.setdefault(names[j], f"where {question.name!r} is {where}")
    for where in dict.fromkeys(found.values()):
        group = [name for name in found if found[name] == where]
        remarks.warnings.append(
            f"{listing(group)} {'are' if group[1:] else 'is'} missing {where}, and hardly anywhere "
            "else, so the question probably does not apply there. If so, fill these cells with 0 "
            f"or 'none', or leave such a column out with {flag('drop')}: dropping the rows loses "
            "the group, and imputing invents answers. But if the values exist and were not "
            "measured, impute them."
        )
    return list(found)


def complete_rows(
    responses: list[pd.Series], covariates: list[pd.Series], skipped: list[str], remarks: Remarks
) -> tuple[Array, str]:
    """Return the mask of the complete rows, and a text that names the columns with most gaps."""
    columns = responses + covariates
    complete = np.ones(len(columns[0]), bool)
    names_by_count: dict[int, list[str]] = {}
    for column in columns:
        if (gap := pd.isna(column.to_numpy())).any():
            complete &= ~gap
            names_by_count.setdefault(int(gap.sum()), []).append(column.name)
    if complete.all():
        return complete, ""

    def counts(most: int) -> str:
        return "; ".join(
            f"{count} in {'each of ' * (len(names) > 1)}{listing(names, most)}"
            for count, names in sorted(names_by_count.items(), reverse=True)[:most]
        )

    share = f"{np.sum(~complete)} of {len(complete)} rows"
    loss = f"Missing values cost {share}, most of all {counts(4)}."
    if any(column.hasnans and column.name not in skipped for column in covariates):
        loss += (
            " To keep more rows, fill the gaps with --missing impute (in Python, "
            f"missing='impute'), or leave such columns out with {flag('drop')}."
        )
    if not complete.any():
        raise InputError(f"No row is complete. {loss}")
    remarks.notes.append(f"Dropped {share} with missing values: {counts(len(columns))}.")
    if np.mean(~complete) > _HEAVY_LOSS:
        remarks.warnings.append(loss)
    return complete, loss


def count_gaps(columns: Mapping[str, pd.Series], remarks: Remarks) -> pd.Series:
    """Return the number of gaps in each column that has some, and say that they were filled."""
    counts = pd.Series({name: column.isna().sum() for name, column in columns.items()}, dtype=int)
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    n = len(next(iter(columns.values())))
    if len(counts):
        each = [f"{count} in {name!r} ({_percent(count / n)})" for name, count in counts.items()]
        rest = (
            f", and at most {counts.iloc[12]} in each of {len(each) - 12} more" if each[12:] else ""
        )
        remarks.notes.append(
            f"Filled {counts.sum()} of {n * len(columns)} cells from the other covariates: "
            f"{', '.join(each[:12])}{rest}."
        )
    if len(most := counts[counts > _MOSTLY * n]):
        remarks.warnings.append(
            f"Mostly missing: {listing(most.index, 12)} (up to {_percent(most.iloc[0] / n)} of the "
            "rows). The result then rests on how the gaps were filled, and the coefficients of "
            f"related covariates do too. Compare with a fit that leaves such columns out, with "
            f"{flag('drop')}."
        )
    return counts.rename("filled").rename_axis("column")


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.01 <= share <= 0.99 else f"{share:.2%}"


@contextmanager
def explain_refusals(loss: str) -> Iterator[None]:
    """Add the text `loss` to any InputError, since lost rows are often its real cause."""
    try:
        yield
    except InputError as error:
        if loss:
            error.args = (f"{error} {loss}",)
        raise
