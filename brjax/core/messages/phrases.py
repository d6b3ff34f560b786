"""Putting users' names and labels into messages."""

import difflib
from collections.abc import Iterable

import numpy as np


def listing(items: Iterable[object], most: int = 6) -> str:
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    folded = {known_name.strip().casefold(): known_name for known_name in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, 1, 0.5)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"There are {listing(known, 20)}."
    return ValueError(f"There is no {kind} {name!r}. {hint}")


def check_choice(argument: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {listing(choices, 20)}, not {value!r}.")
