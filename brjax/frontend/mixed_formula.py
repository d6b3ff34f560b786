"""Formulas with random-effects terms such as `(1 + x | g)`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from brjax.frontend.formula import Formula
from brjax.frontend.messages import unknown_name

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class RandomTerm(NamedTuple):
    effects: Formula
    groups: tuple[str, ...]
    """The columns whose combinations are the levels."""
    correlated: bool


class MixedFormula:
    def __init__(self, text: Any, columns: list[str]) -> None:
        if not isinstance(text, str):
            raise TypeError(f"`formula` must be text such as 'y ~ x + (1 | g)', not {text!r}.")
        sides = _split(text, "~")
        if len(sides) != 2:
            raise ValueError(f"The formula {text!r} must have the form 'response ~ terms'.")
        fixed, self.random = [], list[RandomTerm]()
        for piece in _pieces(sides[1]):
            body = piece.removeprefix("+").strip()
            parts = _split(body[1:-1], "|") if body[:1] + body[-1:] == "()" else []
            if len(parts) < 2:
                fixed.append(piece)
            elif len(parts) == 2 or (len(parts) == 3 and not parts[1]):
                effects = Formula(f"{sides[0]} ~ {parts[0]}", columns, [])
                self.random += [
                    RandomTerm(effects, g, len(parts) == 2) for g in _groups(parts[-1], columns)
                ]
            else:
                raise ValueError(f"Cannot read the random-effects term {body!r}.")
        if not self.random:
            raise ValueError(
                f"The formula {text!r} has no random-effects term such as '+ (1 | group)'."
            )
        groups = [column for term in self.random for column in term.groups]
        self.fixed = Formula(f"{sides[0]} ~ {' '.join(fixed).strip() or '1'}", columns, groups)
        formulas = [self.fixed, *(term.effects for term in self.random)]
        self.response_factor = self.fixed.response_factor
        self.predictors = list(
            dict.fromkeys([*(c for f in formulas for c in f.predictors), *groups])
        )
        as_terms = {column for f in formulas for column in set(f.predictors) - f.grouped}
        self.grouped = set(self.predictors) - as_terms


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """The characters outside all brackets and quotes, with their places."""
    depth = 0
    for place, character in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0:
            yield place, character


def _split(text: str, separator: str) -> list[str]:
    cuts = [-1, *(place for place, c in _outermost(text) if c == separator), len(text)]
    return [text[a + 1 : b].strip() for a, b in zip(cuts, cuts[1:], strict=False)]


def _pieces(text: str) -> list[str]:
    """The terms, each with its sign."""
    cuts = [0, *(place for place, c in _outermost(text) if c in "+-"), len(text)]
    return [text[a:b].strip() for a, b in zip(cuts, cuts[1:], strict=False)]


def _groups(text: str, columns: list[str]) -> list[tuple[str, ...]]:
    """`a/b` stands for the groupings a and a:b."""
    groupings: list[tuple[str, ...]] = [()]
    for level in _split(text, "/"):
        names = tuple(name.removeprefix("`").removesuffix("`") for name in _split(level, ":"))
        for name in set(names) - set(columns):
            raise unknown_name("grouping column", name, columns)
        groupings.append(groupings[-1] + names)
    return groupings[1:]
