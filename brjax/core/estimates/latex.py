"""Tables in LaTeX, with labels kept as text."""

import math
from collections.abc import Mapping, Sequence

_ESCAPES = str.maketrans(
    {character: rf"\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"−": "$-$", "²": "$^2$", "ρ": r"$\rho$", "χ": r"$\chi$", "±": r"$\pm$"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def escape(text: object) -> str:
    escaped = " ".join(str(text).split()).translate(_ESCAPES)
    # At the start of a row these would be read as options of the line break before it.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def number(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "--" if math.isnan(value) else r"$-\infty$" if value < 0 else r"$\infty$"
    return f"{value:z.{digits}f}".replace("-", "$-$")


def pvalue(value: float, digits: int) -> str:
    least = 10.0**-digits
    return f"$<${number(least, digits)}" if value < least else number(value, digits)


def tabular(
    levels: Sequence[object],
    rows: Sequence[tuple[object, ...]],
    columns: Mapping[str, Sequence[str]],
) -> str:
    """Rows have a label on each level, shown where it changes. Cells are already in LaTeX."""
    lines = []
    for place, row in enumerate(rows):
        labels = [
            "" if place and row[: depth + 1] == rows[place - 1][: depth + 1] else escape(label)
            for depth, label in enumerate(row)
        ]
        lines.append(" & ".join([*labels, *(cells[place] for cells in columns.values())]) + r" \\")
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * len(levels)}{'r' * len(columns)}}}",
            r"\toprule",
            " & ".join(map(escape, [*levels, *columns])) + r" \\",
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )
