"""Refusing a formula that would take practically for ever to expand or to compute."""

import ast
from contextlib import suppress
from math import comb
from typing import Any

from covpen_utils.errors import InputError

_MAX_TERMS, _MAX_PRODUCTS = 30_000, 300_000  # formulaic takes a second or two for either
_MAX_SPLINE = 1000


def check_limits(tree: Any, columns: int) -> None:
    """Check formulaic's syntax `tree` of a formula, in which a dot stands for so many `columns`."""
    nodes, terms = [tree], dict[int, int]()
    for node in nodes:  # a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        if hasattr(node, "operator"):
            terms[id(node)] = _most_terms(node, [terms.get(id(x), 1) for x in node.args], columns)
        else:
            _check_constants(str(node))


def _most_terms(node: Any, sizes: list[int], columns: int) -> int:
    """Return the most terms that an operator can make of operands with `sizes` terms."""
    sign = node.operator.symbol
    terms, products = columns if sign == "." else sum(sizes), 0
    if sign in ("*", ":"):
        terms = sizes[0] * sizes[1] + terms * (sign == "*")
    elif sign in ("**", "^") and str(node.args[1]).isdigit():
        power = min(int(str(node.args[1])), _MAX_PRODUCTS + 1)
        products = power * sizes[0] ** min(power, 64)
        terms = sum(comb(sizes[0], k + 1) for k in range(min(power, 64)))
    if sign not in "+-." and (terms > _MAX_TERMS or products > _MAX_PRODUCTS):
        raise InputError(
            f"The formula expands past the limit of {_MAX_TERMS:,} terms, or of {_MAX_PRODUCTS:,} "
            "products on the way. Use a lower power, or fewer interactions."
        )
    return terms


def _check_constants(code: str) -> None:
    """Compute each constant expression in floats, which overflow where integers grow unchecked."""
    nodes = list(ast.walk(ast.parse(code))) if "(" in code or "*" in code else []
    for node in nodes:
        if isinstance(node, ast.Constant) and type(node.value) is int:
            node.value = float(node.value)
    for node in nodes:
        if isinstance(node, ast.BinOp):
            shift = isinstance(node.op, ast.LShift)  # floats have none, but it is a power of 2
            _value(ast.parse(f"2.0 ** {_value(node.right)}", mode="eval").body if shift else node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("bs", "cr", "cc", "poly"):
            sizes = [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            if any(_value(size) > _MAX_SPLINE for size in sizes):
                raise InputError(f"A spline's df or a degree is past the limit of {_MAX_SPLINE:,}.")


def _value(node: ast.expr) -> float:
    """Return the value of an expression in numbers alone, and 0 for any other."""
    with suppress(NameError, TypeError, ValueError, ZeroDivisionError):
        with suppress(OverflowError):
            return float(eval(compile(ast.Expression(node), "", "eval"), {"__builtins__": {}}))
        raise OverflowError("a number in it is past the limit of 1e308")
    return 0.0
