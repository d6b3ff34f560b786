"""The Python expressions in a formula, evaluated as a statistician reads them."""

import ast
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, transforms
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as ParsedFactor

from brjax.frontend.reading.splines import ns

TRANSFORMS = {**transforms.TRANSFORMS, "ns": ns}
_STRING_OR_QUOTED_NAME = re.compile(r"""(["'])(?:\\.|.)*?\1|`([^`]+)`""")


def _is_logical(values: object) -> bool:
    return np.asarray(values).dtype == bool


def _counted(values: pd.Series) -> pd.Series:
    """NumPy adds booleans by `or`."""
    return values * 1 if _is_logical(values) else values


def _exclusive_or(left: pd.Series, right: pd.Series) -> pd.Series:
    if not (_is_logical(left) and _is_logical(right)):
        raise ValueError("Inside a function, write a power as x**2: there ^ is exclusive or.")
    return left ^ right


FUNCTIONS = {
    "_counted": _counted,
    "_exclusive_or": _exclusive_or,
    "_exp10": lambda x: np.power(10.0, x),
}


class Rewriting(ast.NodeTransformer):
    """`scope` has the names that a rewritten expression needs, beside formulaic's."""

    def __init__(self) -> None:
        self.scope: dict[str, object] = dict(FUNCTIONS)
        self._calls = Counter[str]()

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return _call("_exclusive_or", node.left, node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = _call("_counted", node.left), _call("_counted", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _call("_counted", node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name == "exp10":
            node.func = ast.Name("_exp10", ast.Load())
        elif getattr(TRANSFORMS.get(name), "__is_stateful_transform__", False):
            # formulaic keeps a centre or a basis by the call's text, and for only one such call.
            self._calls[name] += 1
            node.func = ast.Name(alias := f"_{name}_{self._calls[name]}", ast.Load())
            self.scope[alias] = TRANSFORMS[name]
        return node


class Materialiser(PandasMaterializer):
    INTERFACE_EXPLICIT_OVERRIDES = False

    def is_boolean(self, factor: ParsedFactor, spec: ModelSpec) -> bool:
        """A design holds such a factor as numbers."""
        return _is_logical(self.uncoded(factor, spec))

    def uncoded(self, factor: ParsedFactor, spec: ModelSpec) -> Any:
        """Return a factor's value in each row, before any contrasts are applied."""
        values = self._evaluate_factor(factor, spec, set()).values
        return getattr(values, "__wrapped__", values)

    def _evaluate(self, expr: str, metadata: Mapping[str, object], spec: ModelSpec) -> object:
        rewriting = Rewriting()

        def alias(match: re.Match[str]) -> str:
            if match[2] is None:
                return match[0]
            # formulaic's own aliases drop punctuation, so that two columns can share one.
            rewriting.scope[name := f"_column_{match[2].encode().hex()}"] = self.data[match[2]]
            return f" {name} "

        tree = ast.parse(_STRING_OR_QUOTED_NAME.sub(alias, expr).strip(), mode="eval")
        rewritten = ast.unparse(rewriting.visit(tree))
        self.layered_context.update(rewriting.scope)
        return super()._evaluate(rewritten, metadata, spec)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
