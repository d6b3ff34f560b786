"""Formulas with random-effects terms such as `(1 + x | g)`."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from brjax.core.messages.phrases import unknown_name
from brjax.frontend.reading.formula import Formula

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class RandomTerm(NamedTuple):
    """`(effects | groups)`."""

    effects: Formula
    groups: tuple[str, ...]
    """The columns whose combinations are the levels."""
    correlated: bool


class SeriesTerm(NamedTuple):
    """An `ar1(...)` term: one series in `time` for each level of `groups`."""

    time: str
    groups: tuple[str, ...]


class MixedFormula:
    """A formula split into its fixed part and its random terms."""

    def __init__(self, text: object, columns: list[str], reserved: Sequence[str] = ()) -> None:
        if not isinstance(text, str):
            raise TypeError(f"`formula` must be text such as 'y ~ x + (1 | g)', not {text!r}.")
        sides = _split(text, "~")
        if len(sides) != 2:
            raise ValueError(f"The formula {text!r} must have the form 'response ~ terms'.")
        fixed, self.random = [], list[RandomTerm]()
        processes = []
        for piece in _pieces(sides[1]):
            body = piece.removeprefix("+").strip()
            parts = _split(body[1:-1], "|") if body[:1] + body[-1:] == "()" else []
            if process := re.fullmatch(r"ar1\s*\((.*)\)", body, re.S):
                processes.append(_series(process[1], columns))
            elif len(parts) < 2:
                fixed.append(piece)
            elif len(parts) == 2 or (len(parts) == 3 and not parts[1]):
                effects = Formula(f"{sides[0]} ~ {parts[0]}", columns, [])
                self.random += [
                    RandomTerm(effects, g, len(parts) == 2) for g in _groups(parts[-1], columns)
                ]
            else:
                raise ValueError(f"Cannot read the random-effects term {body!r}.")
        if processes and (self.random or processes[1:]):
            raise ValueError("A formula with ar1(...) can have no other random term.")
        self.series = processes[0] if processes else None
        if not (self.random or processes):
            raise ValueError(
                f"The formula {text!r} has no random-effects term such as '+ (1 | group)'."
            )
        terms: list[RandomTerm | SeriesTerm] = [*self.random, *processes]
        groups = [column for term in terms for column in term.groups]
        times = [term.time for term in processes]
        self.first = Formula(
            f"{sides[0]} ~ {' '.join(fixed).strip() or '1'}", columns, [*groups, *reserved]
        )
        formulas = [self.first, *(term.effects for term in self.random)]
        self.response_factor = self.first.response_factor
        self.predictors = list(
            dict.fromkeys([*(c for f in formulas for c in f.predictors), *groups, *times])
        )
        as_terms = {column for f in formulas for column in set(f.predictors) - f.grouped}
        self.grouped = set(self.predictors) - as_terms - set(times)


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """The characters outside all brackets and quotes, with their places."""
    depth = 0
    for place, character in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0:
            yield place, character


def _split(text: str, separator: str) -> list[str]:
    cuts = [-1, *(place for place, c in _outermost(text) if c == separator), len(text)]
    return [text[a + 1 : b].strip() for a, b in pairwise(cuts)]


def _pieces(text: str) -> list[str]:
    """The terms, each with its sign."""
    cuts = [0, *(place for place, c in _outermost(text) if c in "+-"), len(text)]
    return [text[a:b].strip() for a, b in pairwise(cuts)]


def _series(text: str, columns: list[str]) -> SeriesTerm:
    parts = [_groups(part, columns) for part in _split(text, "|")]
    if len(parts) > 2 or any(len(part) > 1 for part in parts) or len(parts[0][0]) > 1:
        raise ValueError(f"Cannot read 'ar1({text})'. Write ar1(time) or ar1(time | series).")
    return SeriesTerm(parts[0][0][0], parts[1][0] if parts[1:] else ())


def _groups(text: str, columns: list[str]) -> list[tuple[str, ...]]:
    """`a/b` stands for the groupings a and a:b."""
    groupings: list[tuple[str, ...]] = [()]
    for level in _split(text, "/"):
        names = tuple(name.removeprefix("`").removesuffix("`") for name in _split(level, ":"))
        for name in set(names) - set(columns):
            raise unknown_name("column", name, columns)
        groupings.append(groupings[-1] + names)
    return groupings[1:]
