"""The right-hand side of a formula, parsed and evaluated by formulaic.

formulaic never sees a column's name, only an alias such as ``_c3_``. So no text from a table can
become code, and a column may be called ``log`` or ``C``.
"""

import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError, check_choice, flag, listing, rows
from covpen_utils.extensions.applied.design.columns import as_labels, find_columns
from covpen_utils.extensions.applied.design.formula_limits import check_limits
from covpen_utils.extensions.applied.design.lost_squares import crossed_with_themselves
from covpen_utils.extensions.applied.labels import label_key

_ALIAS = re.compile(r"\b_c\d+_\b")
_WORD = re.compile(
    r"""`(?P<quoted>[^`]+)` | \bQ\(\s*(?P<mark>['"])(?P<q>.+?)(?P=mark)\s*\) | '[^']*' | "[^"]*"
    | (?<![\w.])(?P<bare>[^\W\d]\w*(?:\.\w+)*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
_FUNCTIONS = ("bs", "cr", "cc", "poly", "center", "scale", "I", "log", "log2", "log10", "exp")
_FROM_R = {
    **dict.fromkeys(["factor", "as.factor"], "C()"),
    **dict.fromkeys(["relevel", "Treatment", "contr.treatment"], flag("reference")),
    **dict.fromkeys(["cluster", "frailty"], flag("cluster")),
    **{"ns": "cr()", "strata": flag("strata"), "Surv": flag("time")},
}
_CONTRAST = re.compile(r"\bC\((`[^`]*`|[^(),`]|\([^()]*\))+,")
_AS_FACTOR = re.compile(r"""\bC\(\s*(?:`([^`]+)`|Q\(\s*['"](.+?)['"]\s*\)|([\w.]+))\s*\)""")
_QUOTED_NUMBER = re.compile(r"""(['"])-?\d[\d.]*\1""")
_ONE_ARGUMENT = f"C() takes a column only; choose its reference with {flag('reference')}."
_EXAMPLE = "such as 'age * sex + np.log(crp)'"


@dataclass(frozen=True)
class Factor:
    """A column, or an expression such as np.log(crp). A term is a product of such factors."""

    name: str
    code: str
    sources: dict[str, str]
    """The column that each alias in `code` stands for."""
    state: dict[str, Any] = field(default_factory=dict)
    """What the transforms learn when first evaluated, such as a spline's knots."""

    @property
    def relabels(self) -> str | None:
        """The column's name if the factor is just that column, perhaps in ``C()``; else None."""
        return self.sources.get(self.code.removeprefix("C(").removesuffix(")"))

    @property
    def knots(self) -> list[float]:
        """A spline's distinct knots, once it is evaluated; empty for any other factor."""
        learnt = (own for own in self.state.values() if isinstance(own, dict))
        return sorted({knot for own in learnt for knot in own.get("knots", ())})

    def evaluate(self, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        """Return the factor's values: one column, or several for a spline. NaN stays NaN."""
        if self.code in self.sources:
            return {self.name: columns[self.name]}
        sources = pd.DataFrame({alias: columns[name].array for alias, name in self.sources.items()})
        index = columns[next(iter(self.sources.values()))].index
        known, learning = sources.dropna(), not self.state
        if learning:
            self.state["width"] = 1
            # Levels such as 1, 2, 3 count as numbers, unless the expression writes them as text.
            as_text = self.relabels or _QUOTED_NUMBER.search(self.code)
            numbers = known.apply(pd.to_numeric, errors="coerce").notna().all()
            self.state["numbers"] = [] if as_text else list(known.columns[numbers])
        known = known.astype(dict.fromkeys(self.state["numbers"], float))
        if known.empty:
            found = pd.DataFrame(columns=range(self.state["width"]), dtype=float)
        else:
            found = self._run(known)
        self.state["width"] = width = found.shape[1]
        undefined = (found.isna() | found.isin([np.inf, -np.inf])).any(axis=1)
        if undefined.any():
            first = known[undefined].iloc[0]
            values = ", ".join(f"{self.sources[k]!r} is {listing([x])}" for k, x in first.items())
            where = rows(pd.Series(0, index), undefined.reindex(sources.index, fill_value=False))
            raise InputError(
                f"{self.name} has no finite value in {where}; in the first, {values}. Correct "
                "these cells, or change the formula: np.log(x + 1) can take a zero."
            )
        if learning and len(known) > 1:
            self._check_row_by_row(known, found)
        found = found.reindex(sources.index).set_axis(index)
        names = [f"{self.name}[{k + 1}]" for k in range(width)] if width > 1 else [self.name]
        return {name: found[k].rename(name) for k, name in enumerate(names)}

    def _run(self, known: pd.DataFrame) -> pd.DataFrame:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        names = {name: TRANSFORMS[name] for name in _FUNCTIONS} | {"np": np, "C": _categories}
        try:
            with np.errstate(all="ignore"):
                value = stateful_eval(self.code, names | dict(known.items()), {}, self.state, None)
            value = getattr(value, "__wrapped__", value)
            value = np.column_stack(list(value.values())) if isinstance(value, dict) else value
            found = pd.DataFrame(np.asarray(value), known.index).infer_objects()
        except Exception as error:  # the user's expression can fail in any way
            cause = _with_names(str(error), self.sources)
            labels = known.select_dtypes(exclude=["number", "bool"])
            if "extend beyond" in cause:
                cause = "it ends at the range that it was given. cr() continues as a straight line"
            elif isinstance(error, TypeError) and "^" in self.code:
                cause = "a power is written **, not ^"
            elif isinstance(error, TypeError) and labels.shape[1]:
                cause = f"{listing(self.sources[k] for k in labels)} holds labels, not numbers"
            raise InputError(f"Cannot compute {self.name}: {cause.rstrip('.')}.") from None
        if found[0].dtype.kind in "biuf":
            return found.astype(float)
        return as_labels(found[0], pd.unique(known.to_numpy().ravel())).to_frame(0)

    def _check_row_by_row(self, known: pd.DataFrame, found: pd.DataFrame) -> None:
        """Refuse an expression that would mean something else on new rows."""
        for part in (slice(1), slice(-1, None), slice(None, None, 2)):
            again, before = self._run(known.iloc[part]), found.iloc[part]
            if found[0].dtype.kind == "f":
                same = np.allclose(again, before, atol=1e-9 * found.abs().max(axis=None))
            else:
                same = again.map(label_key).equals(before.map(label_key))
            if not same:
                raise InputError(
                    f"A row's value of {self.name} depends on the other rows, so it could not be "
                    "repeated for new ones. Use center(), scale() or a fixed number."
                )


def _categories(values: Any, *more: Any, **options: Any) -> pd.Series:
    if more or options:
        raise InputError(_ONE_ARGUMENT)
    return as_labels(pd.Series(values), pd.Series(values).unique())


@dataclass(frozen=True)
class Formula:
    """The `terms` of a formula, each as the names of its `factors`."""

    text: str
    factors: dict[str, Factor]
    terms: list[tuple[str, ...]]
    named: list[str]
    """The columns that the text names explicitly, not through a dot."""
    squared: list[str]
    """The factors that the text multiplies by themselves, which leaves them as they are."""

    @classmethod
    def parse(cls, text: Any, columns: Iterable[str], taken: Iterable[str]) -> "Formula":
        """Read `text`, which may name `columns`, but none of those `taken` for other roles."""
        if not isinstance(text, str):
            raise InputError(f"formula must be text, {_EXAMPLE}.")
        if _CONTRAST.search(text):
            raise InputError(_ONE_ARGUMENT)
        aliases = {name: f"_c{j}_" for j, name in enumerate(columns)}
        sources = {alias: name for name, alias in aliases.items()}
        code = _WORD.sub(lambda word: _with_alias(word, aliases, list(taken)), text.strip())
        factors, terms = {}, []
        products, crossed = _parse(code.removeprefix("~"), sources)
        for term in products:
            names = [sources.get(part) or _with_names(part, sources) for part in term]
            for name, part in zip(names, term, strict=True):
                if not (own := {alias: sources[alias] for alias in _ALIAS.findall(part)}):
                    raise InputError(f"In the formula, {name} uses no column. Leave it out.")
                factors[name] = Factor(name, part, own)
            terms.append(tuple(names))
        named = [sources[alias] for alias in dict.fromkeys(_ALIAS.findall(code))]
        squared = [name for name, factor in factors.items() if factor.code in crossed]
        return cls(text, factors, terms, named, squared)

    @property
    def columns(self) -> set[str]:
        return {name for factor in self.factors.values() for name in factor.sources.values()}

    @property
    def categorical(self) -> list[str]:
        """The columns that appear only as ``C(name)``."""
        inside = {f.relabels for f in self.factors.values() if f.relabels and f.name != f.relabels}
        others = [f for f in self.factors.values() if f.name == f.relabels or not f.relabels]
        return sorted(inside - {name for factor in others for name in factor.sources.values()})

    def check_comparisons(self, frame: pd.DataFrame) -> None:
        """Refuse < and > against an ordered Categorical's text, which would go by the alphabet."""
        for factor in self.factors.values():
            for alias, name in factor.sources.items():
                kind = frame[name].dtype
                versus = rf"""{alias} ?[<>]=? ?['"]|['"] ?[<>]=? ?{alias}"""
                if re.search(versus, factor.code) and getattr(kind, "ordered", False):
                    labels = list(map(str, kind.categories))
                    if labels != sorted(labels):
                        raise InputError(
                            f"{factor.name} would compare the labels of {name!r} by the alphabet, "
                            f"not in their order. List them instead: I({name}.isin({labels[-2:]}))."
                        )

    def lost_squares(self, columns: Mapping[str, pd.Series]) -> Iterator[str]:
        """Warn of the `squared` factors. Labels, splines and two values have no square to lose."""
        for factor in (self.factors[name] for name in self.squared):
            values, *more = factor.evaluate(columns).values()
            if not more and values.dtype.kind == "f" and values.nunique() > 2:
                name = _with_names(factor.code, factor.sources)
                yield (
                    f"In a formula, {name} times itself is just {name}, so no square was fitted "
                    f"for it. For the square, add I({name}**2)."
                )

    def within(self, usable: Iterable[str]) -> "Formula":
        """Return the formula without the terms that need other columns than these."""
        usable = set(usable)
        sound = {name for name, f in self.factors.items() if usable >= set(f.sources.values())}
        terms = [term for term in self.terms if sound >= set(term)]
        factors = {name: self.factors[name] for term in terms for name in term}
        squared = [name for name in self.squared if name in factors]
        return Formula(self.text, factors, terms, self.named, squared)


def named_as_factors(text: Any) -> list[str]:
    """Return the names that a formula has in ``C()``, before the table's columns are known."""
    return ["".join(spellings) for spellings in _AS_FACTOR.findall(str(text))]


def _with_alias(word: re.Match[str], aliases: dict[str, str], taken: list[str]) -> str:
    """Return a word of the formula, with an alias for the name of a column."""
    name, rest = word["quoted"] or word["q"] or word["bare"], word["after"] or ""
    if not name or rest.endswith("="):
        return word[0]
    if word["bare"] and (rest or name not in aliases):
        if name.startswith("np.") or keyword.iskeyword(name):
            return word[0]
        if rest and name in _FROM_R:
            raise InputError(f"The formula has no {name}(). Use {_FROM_R[name]}.")
        if rest and "." not in name:
            check_choice("function", name, [*_FUNCTIONS, "C", "abs"])
            return word[0]
        if rest:  # a method, as in age.clip(20, 80)
            name, _, method = name.rpartition(".")
            rest = f".{method}{rest}"
    try:
        found, *others = find_columns([name], [*aliases, *taken])
    except InputError as error:
        quote = " Put a name with spaces or signs in `backticks`." if word["bare"] else ""
        raise InputError(f"The formula cannot be used. {error}{quote}") from None
    if others or found not in aliases:
        raise InputError(
            f"The formula names {name!r}, which is not among the covariates. Give its right-hand "
            f"side only, {_EXAMPLE}, without the outcome or a column that is left out. To use "
            "the column of the strata, the clusters or the entry, copy it under another name."
        )
    return aliases[found] + rest


def _with_names(text: str, sources: Mapping[str, str]) -> str:
    def name(alias: re.Match[str]) -> str:
        column = sources.get(alias[0], alias[0])
        return column if column.replace(".", "_").isidentifier() else f"`{column}`"

    return _ALIAS.sub(name, text)


def _parse(code: str, sources: dict[str, str]) -> tuple[list[list[str]], set[str]]:
    """Return the code of each term's factors, without the intercept, and of the squared ones."""
    import formulaic  # slow to import, and most fits have no formula
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = [token.token for token in tokenize(code)]
        context = {"__formulaic_variables_available__": list(sources)}
        tree = DefaultFormulaParser().get_ast(code, context=dict(context))
        check_limits(tree, len(sources))
        parsed = formulaic.Formula(code, _context=context)
    except InputError:
        raise
    except Exception as error:
        cause = _with_names(str(error), sources).partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot read the formula: {cause}. Write one {_EXAMPLE}.") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"Give the right-hand side only, without ~ or |, {_EXAMPLE}.")
    for before, token in pairwise(tokens):
        if token in ("**", "^") and _ALIAS.search(before):
            name = _with_names(before, sources)
            raise InputError(
                f"In a formula {token} crosses terms, so it would leave {name} as it is. "
                f"For its square, write I({name} ** 2)."
            )
    terms = [[factor.expr for factor in term.factors] for term in parsed]
    if ["1"] not in terms:
        raise InputError("Every model has a baseline: leave the 0 or the -1 out of the formula.")
    return [term for term in terms if term != ["1"]], crossed_with_themselves(tree)
