"""How large a formula's design will be, found before any of it is built."""

import ast
import math

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from brjax.numerics.implicit import DENSE_LIMIT

MAX_COLUMNS = DENSE_LIMIT - 1
_MOST_PRODUCTS = 2**20
"""formulaic forms all of them, repeats included."""
_WIDTH_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("ns", "cr", "cs", "cc"), ("df", "knots")),
    "poly": ("degree",),
    "hashed": ("levels",),
}
"""Those that follow the variable, in order."""


def check_term_count(text: str, columns: int) -> None:
    """formulaic lists every term as it parses, and k variables joined by `*` have 2ᵏ."""
    nodes, counts = [DefaultFormulaParser().get_ast(text)], dict[int, int]()
    for node in nodes:  # a long sum is too deep for recursion
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    names = {str(node) for node in nodes if not isinstance(node, ASTNode)}
    has_dot = any(isinstance(node, ASTNode) and node.operator.symbol == "." for node in nodes)
    most = 2 ** (len(names) + columns * has_dot)
    for node in reversed(nodes):
        found = _count(node, counts, columns) if isinstance(node, ASTNode) else 1
        counts[id(node)] = min(found, most)
    if (count := max(counts.values())) > MAX_COLUMNS + 1:  # a model may absorb the intercept
        raise ValueError(
            f"The formula expands to {min(count, 10**9):,} terms{' or more' * (count > 10**9)}, "
            f"and the limit is {MAX_COLUMNS:,} columns. (a + b + c)**2 gives only the interactions "
            "of pairs."
        )


def _count(node: ASTNode, counts: dict[int, int], columns: int) -> int:
    sizes = [counts[id(argument)] for argument in node.args]
    match node.operator.symbol, sizes:
        case ".", _:
            return columns
        case "*", [left, right]:
            return left + right + left * right
        case ":", [left, right]:
            return left * right
        case ("-", [left, _]) | ("~", [_, left]):
            return left
        case "**" | "^", [base, _] if str(node.args[1]).isdigit():
            power = min(int(str(node.args[1])), 64)
            count = sum(math.comb(base, order + 1) for order in range(power))
            if count <= MAX_COLUMNS and base**power > _MOST_PRODUCTS:
                raise ValueError(
                    f"The formula raises {base} terms to the power {node.args[1]}, and the limit "
                    f"is {_MOST_PRODUCTS:,} products. For every interaction, write a * b * c."
                )
            return count
    return sum(sizes)


def stated_width(calls: list[ast.Call]) -> int:
    """The columns that a spline or a polynomial is asked for, or else 1."""
    widths = [1]
    for call in calls:
        names = _WIDTH_ARGUMENTS.get(getattr(call.func, "id", ""), ())
        given = [
            *call.args[1 : 1 + len(names)],
            *(k.value for k in call.keywords if k.arg in names),
        ]
        widths += map(_width, given)
    return max(widths)


def _width(argument: ast.expr) -> int:
    try:
        value = eval(ast.unparse(argument), {"np": np})
        return len(value) if np.ndim(value) else int(value or 1)
    except Exception:  # it reads the data, or formulaic will report it
        return 1
