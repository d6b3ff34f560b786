"""Linear combinations of the parameters, read from text that is never run as code."""

import ast
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from brjax.core.estimates.corrections import Expansion
from brjax.core.messages.errors import BrjaxWarning, FitError, warn
from brjax.core.messages.phrases import unknown_name
from brjax.frontend.results.derived import warn_if_large
from brjax.frontend.results.hypotheses import WithTests
from brjax.frontend.results.references import Reference, table_of_estimates
from brjax.inference.hypothesis import HypothesisTest, critical_value
from brjax.inference.profile import NoFit, crossing


def table(
    result: WithTests,
    texts: list[str],
    kind: str | None,
    correct: str | None,
    alpha: float,
    *options: int,
) -> pd.DataFrame:
    """`options` are the bootstrap's replicates and seed."""
    names, estimates = list(result._all_params.index), result._all_params.to_numpy()
    weights = np.reshape([read_contrast(own, names) for own in texts], (-1, len(names) + 1))
    matrix, constants = weights[:, :-1], weights[:, -1]
    if not np.isfinite(estimates[used := matrix.any(0)]).all():
        raise FitError("A contrast needs finite estimates. Refit with method='mean'.")
    own, cov = matrix[:, used], result._covariance(None)[np.ix_(used, used)]
    values, errors = own @ estimates[used] + constants, np.sqrt(np.sum(own @ cov * own, 1))
    shifts = np.zeros(len(texts))
    if correct is not None:
        straight = np.zeros((len(texts), len(names), len(names)))
        shifts = result._corrections(correct, Expansion(values, matrix, straight)).total
        warn_if_large(correct, shifts, errors, texts)
    is_of_coefficients = not matrix[:, len(result.params) :].any()
    is_usual = kind is None or (kind == result._usual_kind and is_of_coefficients)
    references = result._references(matrix) if is_usual else [result._wald_reference]
    found = table_of_estimates(values + shifts, errors, references, alpha, texts)
    if kind is None or is_usual or kind == "wald":
        return found
    for place, row in enumerate(matrix):
        test = _test_of(result, row, constants[place], kind, *options)
        pvalue = test(0.0).pvalue
        if kind in result._f_kinds:
            value, error, df = result._t_reference(kind, row)
            centre = np.array([value + constants[place] + shifts[place]])
            one = table_of_estimates(centre, np.array([error]), [Reference(1, df)], alpha, [""])
            found.iloc[[place]] = one.to_numpy()
        else:
            found.iloc[place, 2:] = [*_inverted(test, values[place], errors[place], alpha), pvalue]
    return found


def _test_of(
    result: WithTests, row: np.ndarray, constant: float, kind: str, replicates: int, seed: int
) -> Callable[[float], HypothesisTest]:
    """Of a value of the contrast. Some kinds take only one parameter, by its name."""
    tested: np.ndarray = row
    weight = 1.0
    if np.count_nonzero(row) == 1:
        tested, weight = result._all_params.index[row != 0][0], row.sum()
    return lambda value: result.test(
        tested, kind, value=(value - constant) / weight, replicates=replicates, seed=seed
    )


def _inverted(
    test: Callable[[float], HypothesisTest], centre: float, error: float, alpha: float
) -> list[float]:
    """The values at which the test's p-value is alpha."""

    def root(value: float) -> float:
        try:
            return float(min(-ndtri(test(value).pvalue / 2), 40))
        except FitError:
            raise NoFit from None

    level, ends = critical_value(alpha, np.inf), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BrjaxWarning)  # the test of zero has given them
        for side in (-1, 1):
            try:
                ends.append(crossing(root, level, centre, side * level * error))
            except NoFit:
                ends.append(np.nan)
    if np.isnan(ends).any():
        warn("A contrast's test cannot be followed to the end of its interval. That end is NaN.")
    return ends


def read_contrast(text: str, names: list[str]) -> np.ndarray:
    """Each parameter's weight, and last a constant. `a = b` stands for `a - b`."""
    if not isinstance(text, str):
        raise TypeError(f"A contrast is text such as 'a - b', not {text!r}.")
    # Names may hold brackets, spaces and operators, so they are taken out before the rest is read.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w.])`?({known})`?(?![\w.\[:])", text)
    for word in re.findall(r"(?<![\w.])[^\W\d][^\s+\-*/=]*", " ".join(pieces[::2])):
        raise unknown_name("parameter", word, names)
    pieces[1::2] = [f" _{names.index(name)} " for name in pieces[1::2]]
    left, equals, right = "".join(pieces).replace("−", "-").partition("=")
    try:
        sides = [ast.parse(own.strip(), mode="eval") for own in (left, right if equals else "0")]
        with np.errstate(all="raise"):
            weights = np.subtract(*(_linear(side.body, np.eye(len(names) + 1)) for side in sides))
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise ValueError(
            f"Cannot read the contrast {text!r}. It is a sum of parameters times numbers, such as "
            "'a - (b + c)/2'. For any other function, use `derive`."
        ) from None
    if not weights[:-1].any():
        raise ValueError(f"The contrast {text!r} involves no parameter.")
    return weights


def _linear(node: ast.expr, axes: np.ndarray) -> np.ndarray:
    match node:
        case ast.Name(id=placeholder):
            return axes[int(placeholder[1:])]
        case ast.Constant(value=int() | float() as number):
            return axes[-1] * float(number)
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign):
            return _linear(node.operand, axes) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp():
            left, right = _linear(node.left, axes), _linear(node.right, axes)
            match node.op, any(left[:-1]), any(right[:-1]):
                case ast.Add(), _, _:
                    return left + right
                case ast.Sub(), _, _:
                    return left - right
                case ast.Mult(), False, _:
                    return left[-1] * right
                case ast.Mult(), _, False:
                    return left * right[-1]
                case ast.Div(), _, False:
                    return left / right[-1]
    raise ValueError("not linear")
