"""Parsing a formula, and finding the columns that it uses."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as ParsedFactor

from brjax.core.messages.phrases import unknown_name
from brjax.frontend.reading.expressions import TRANSFORMS, Materialiser, Rewriting
from brjax.frontend.reading.sizes import check_term_count, stated_width

AS_IN_FORMAT_1 = ContextVar("as_in_format_1", default=False)
"""While a result of that format is opened: its estimates belong to formulaic's own reading."""


class Factor(NamedTuple):
    """What one factor of a formula reads from the data."""

    columns: list[str]
    grouped: list[str]
    """The columns inside `C(...)`."""
    plain: str | None
    """The column, if the factor is just that or `C` of just that."""
    grouping: tuple[str, dict[str, str], dict[str, Any]] | None
    """For `C` of an expression: its code, and the columns and functions behind its names."""
    width: int = 1
    """About how many columns it has, if it is numeric."""


class Formula:
    """`response ~ terms`. Names refer to columns and formulaic's functions, never to locals."""

    def __init__(self, text: object, columns: list[str], reserved: list[str]) -> None:
        if not isinstance(text, str):
            raise TypeError(f"`formula` must be text such as 'y ~ x', not {type(text).__name__}.")
        parsed = _parse(text, tuple(columns), tuple(reserved))
        self.response, self.terms, self.response_factor, self.factors, self.key = parsed
        self.response_name = self.response[0].factors[0].expr
        self.materialiser = PandasMaterializer if AS_IN_FORMAT_1.get() else Materialiser

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns))

    @property
    def grouped(self) -> set[str]:
        return {column for factor in self.factors.values() for column in factor.grouped}


class Formulas(dict[str, Formula]):
    """A model's formulas, by name. The first has the response; the others may be just `~ terms`."""

    def __init__(
        self,
        texts: Mapping[str, str],
        columns: list[str],
        reserved: list[str],
        groups: Sequence[str] = (),
    ) -> None:
        """`groups` are further columns, of labels."""
        first = next(iter(texts.values()))
        for name, text in texts.items():
            if isinstance(text, str) and text is not first and not text.rpartition("~")[0].strip():
                text = f"{first.partition('~')[0]} ~ {text.rpartition('~')[2]}"
            self[name] = Formula(text, columns, [*reserved, *groups])
        self.first, *others = self.values()
        self.response_factor = self.first.response_factor
        responses = [
            c
            for f in others
            for c in f.response_factor.columns
            if c not in self.response_factor.columns
        ]
        terms = [column for formula in self.values() for column in formula.predictors]
        self.predictors = list(dict.fromkeys([*terms, *responses, *groups]))
        plain = {c for formula in self.values() for c in set(formula.predictors) - formula.grouped}
        self.grouped = set(self.predictors) - plain


@lru_cache(maxsize=64)
def _parse(
    text: str, columns: tuple[str, ...], reserved: tuple[str, ...]
) -> tuple[Any, Any, Factor, dict[str, Factor], tuple[str, ...]]:
    """The two sides, their factors, and the terms as text."""
    left_out = set(reserved)
    context = {"__formulaic_variables_available__": [c for c in columns if c not in left_out]}
    try:
        check_term_count(text, len(columns))
        parsed = formulaic.Formula.from_spec(text, context=context)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "|" in text:
            reason += (
                " Random effects, written `+ (x | g)`, need a mixed model: `lmm` or `glmm`, or "
                "`regress`, `ordinal`, `betareg`, `negbin` or `aft`."
            )
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if any(not isinstance(side, formulaic.formula.SimpleFormula) for side in sides):
        raise ValueError(f"The formula {text!r} must have the form 'response ~ terms'.")
    response, terms = parsed.lhs, parsed.rhs
    if len(response) != 1 or len(response[0].factors) != 1:
        raise ValueError(
            f"The formula {text!r} must have one response. For binomial counts, put the "
            "successes there and name the totals in `trials`."
        )
    factors = {f.expr: _inspect(f, columns) for term in terms for f in term.factors}
    key = tuple(repr([(f.expr, f.eval_method) for f in term.factors]) for term in terms)
    return response, terms, _inspect(response[0].factors[0], columns), factors, key


def _inspect(factor: ParsedFactor, columns: Sequence[str]) -> Factor:
    if factor.eval_method.value == "literal":
        return Factor([], [], None, None)
    if factor.eval_method.value == "lookup":
        if factor.expr not in columns:
            raise unknown_name("column", factor.expr, columns)
        return Factor([factor.expr], [], factor.expr, None)

    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        aliases[name := f"_quoted{len(aliases)}"] = match[1] or match[3]
        return name

    tree = ast.parse(
        re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", alias, factor.expr).strip(), mode="eval"
    )
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    local = {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    local |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}

    def used(root: ast.AST) -> dict[str, str]:
        found = {}
        for node in ast.walk(root):
            if not isinstance(node, ast.Name) or node.id in local:
                continue
            name = aliases.get(node.id, node.id)
            called = any(node is call.func for call in calls)
            if name in columns and not called:
                found[node.id] = name
            elif name not in TRANSFORMS and not hasattr(builtins, name):
                raise _unknown_function(name) if called else unknown_name("column", name, columns)
        return found

    groupings = [c.args[0] for c in calls if getattr(c.func, "id", None) == "C" and c.args]
    grouped = [column for argument in groupings for column in used(argument).values()]
    names = list(used(tree).values())
    if not (groupings and tree.body is calls[0] and groupings[0] in calls[0].args):
        return Factor(names, grouped, None, None, stated_width(calls))
    if isinstance(groupings[0], ast.Name) and grouped:
        return Factor(names, grouped, grouped[0], None)
    inside, rewriting = used(groupings[0]), Rewriting()
    code = ast.unparse(rewriting.visit(groupings[0]))
    return Factor(names, grouped, None, (code, inside, rewriting.scope))


def _unknown_function(name: str) -> ValueError:
    remedies = {
        "offset": "Name the column in the `offset` argument.",
        "cbind": "Put the successes on the left, and name the totals in `trials`.",
        "factor": "Write C(...).",
        "Surv": "Put the time on the left, and name the other columns in `event=` and `entry=`.",
    }
    remedy = remedies.get(name, "Use formulaic's functions or np.<name>, or add a column.")
    return ValueError(f"Formulas have no function {name!r}. {remedy}")
