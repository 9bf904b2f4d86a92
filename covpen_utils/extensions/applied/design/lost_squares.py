"""Squares that a formula drops: as in R, x:x and x*x both mean x."""

from collections.abc import Iterator
from typing import Any


def crossed_with_themselves(tree: Any) -> set[str]:
    """Return the code of each factor that formulaic's syntax `tree` multiplies by itself.

    The idioms ``a * .`` and ``(a + b)**2`` do not count, since they ask for interactions.
    """
    found: set[str] = set()
    for node in _walk(tree):
        sign = node.operator.symbol if hasattr(node, "operator") else ""
        if sign in ("*", ":", "/"):
            left, right = map(_factors, node.args)
            found |= left & right
        elif sign in ("**", "^") and len(base := _factors(node.args[0])) == 1:
            found |= base
    return found


def _factors(tree: Any) -> set[str]:
    """Return the code of the factors in `tree`, apart from any that it subtracts."""
    return {str(node) for node in _walk(tree) if not hasattr(node, "operator")}


def _walk(tree: Any) -> Iterator[Any]:
    nodes = [tree]
    for node in nodes:  # a long sum is too deep for recursion
        yield node
        operands = getattr(node, "args", [])
        subtracts = hasattr(node, "operator") and node.operator.symbol == "-"
        nodes.extend(operands[:-1] if subtracts else operands)
