"""Formulas with random-effects terms such as `(1 + x | g)`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from brjax.core.messages.phrases import unknown_name
from brjax.frontend.reading.formula import Formula, Formulas

_PROCESS = re.compile(r"ar1\s*\((.*)\)", re.S)
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class RandomTerm(NamedTuple):
    """`(effects | groups)`."""

    effects: Formula
    groups: tuple[str, ...]
    """The columns whose combinations are the levels."""
    correlated: bool
    key: str
    """That of the design to whose predictor it adds."""


class SeriesTerm(NamedTuple):
    """An `ar1(...)` term: one series in `time` for each level of `groups`."""

    time: str
    groups: tuple[str, ...]
    key: str


class MixedFormulas(Formulas):
    """A model's formulas without their random terms, and those terms."""

    def __init__(
        self,
        texts: Mapping[str, Any],
        columns: list[str],
        reserved: list[str],
        visits: Sequence[str] = (),
    ) -> None:
        """`visits` are the columns of correlated residuals, which need no random term."""
        self.random, processes, fixed = list[RandomTerm](), list[SeriesTerm](), dict[str, str]()
        first = next(iter(texts.values()))
        for name, text in texts.items():
            if not isinstance(text, str):
                raise TypeError(f"`formula` must be text such as 'y ~ x + (1 | g)', not {text!r}.")
            *left, right = _split(text, "~")
            if len(left) > 1 or (not fixed and not left):
                raise ValueError(f"The formula {text!r} must have the form 'response ~ terms'.")
            key, kept = "design" if name == "formula" else name, []
            for piece in _pieces(right):
                if process := _PROCESS.fullmatch(_body(piece)):
                    processes.append(SeriesTerm(*_series(process[1], columns), key))
                elif parts := _parts(piece):
                    effects = Formula(f"{_split(first, '~')[0]} ~ {parts[0]}", columns, [])
                    groupings = _groups(parts[-1], columns)
                    self.random += [RandomTerm(effects, g, len(parts) == 2, key) for g in groupings]
                else:
                    kept.append(piece)
            fixed[name] = f"{''.join(left)} ~ {' '.join(kept).strip() or '1'}"
        if processes and (self.random or processes[1:]):
            raise ValueError("A formula with ar1(...) can have no other random term.")
        if not (self.random or processes or visits):
            raise ValueError(
                f"The formula {first!r} has no random-effects term such as '+ (1 | group)'."
            )
        self.series = processes[0] if processes else None
        terms: list[RandomTerm | SeriesTerm] = [*self.random, *processes]
        super().__init__(
            fixed, columns, reserved, [*(c for term in terms for c in term.groups), *visits]
        )
        slopes, times = [term.effects for term in self.random], [term.time for term in processes]
        as_terms = {*times, *(c for f in slopes for c in set(f.predictors) - f.grouped)}
        others = [c for formula in slopes for c in formula.predictors] + times
        self.grouped |= set(others) - set(self.predictors)
        self.grouped -= as_terms
        self.predictors = list(dict.fromkeys([*self.predictors, *others]))


def has_random_terms(text: object) -> bool:
    pieces = _pieces(_split(text, "~")[-1]) if isinstance(text, str) else []
    return any(_PROCESS.fullmatch(_body(piece)) or _parts(piece) for piece in pieces)


def _body(piece: str) -> str:
    return piece.removeprefix("+").strip()


def _parts(piece: str) -> list[str]:
    """Return what the bars of a random term divide, or nothing for any other term."""
    body = _body(piece)
    parts = _split(body[1:-1], "|") if body[:1] + body[-1:] == "()" else []
    if len(parts) > 3 or (len(parts) == 3 and parts[1]):
        raise ValueError(f"Cannot read the random-effects term {body!r}.")
    return parts if len(parts) > 1 else []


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


def _series(text: str, columns: list[str]) -> tuple[str, tuple[str, ...]]:
    parts = [_groups(part, columns) for part in _split(text, "|")]
    if len(parts) > 2 or any(len(part) > 1 for part in parts) or len(parts[0][0]) > 1:
        raise ValueError(f"Cannot read 'ar1({text})'. Write ar1(time) or ar1(time | series).")
    return parts[0][0][0], parts[1][0] if parts[1:] else ()


def _groups(text: str, columns: list[str]) -> list[tuple[str, ...]]:
    """`a/b` stands for the groupings a and a:b."""
    groupings: list[tuple[str, ...]] = [()]
    for level in _split(text, "/"):
        names = tuple(name.removeprefix("`").removesuffix("`") for name in _split(level, ":"))
        for name in set(names) - set(columns):
            raise unknown_name("column", name, columns)
        groupings.append(groupings[-1] + names)
    return groupings[1:]
