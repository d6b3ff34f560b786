"""Reading a linear combination of parameters from text, which is never run as code."""

import ast
import re

import numpy as np

from brjax.core.messages import unknown_name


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
