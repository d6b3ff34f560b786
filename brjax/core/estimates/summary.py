"""A result as a table of text, HTML or LaTeX."""

import html
from typing import Any, NamedTuple

import numpy as np

from brjax.core.estimates import latex


class Summary(str):
    """Text to print, which a notebook shows as a table."""

    _html: str
    _latex: str

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return self._html

    def as_latex(self) -> str:
        """It needs the package booktabs."""
        return self._latex

    def _repr_html_(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)


class Figures(NamedTuple):
    """A table of numbers."""

    rows: Any
    columns: dict[str, Any]


def summarise(
    title: str, facts: dict[str, str], tables: list[Figures], notes: list[str]
) -> Summary:
    grids = [_cells(table) for table in tables if len(table.rows)]
    width = max(map(len, facts)) + 2
    blocks = [
        [title, *(f"{key + ':':<{width}}{_one_line(value)}" for key, value in facts.items())],
        *map(_aligned, grids),
        [_one_line(note) for note in notes],
    ]
    summary = Summary("\n\n".join("\n".join(block) for block in blocks if block))
    parts = [
        f"<h4>{_escape(title)}</h4>",
        _html_table([list(fact) for fact in facts.items()], header=False),
        *(_html_table(grid, header=True) for grid in grids),
        *(f"<p>{_escape(note)}</p>" for note in notes),
    ]
    # The classes keep MathJax from reading dollar signs in labels as mathematics.
    summary._html = '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
    paragraphs = [
        rf"\textbf{{{latex.escape(title)}}}",
        _latex_facts(facts),
        *map(_latex_table, grids),
        *map(latex.escape, notes),
    ]
    summary._latex = "\n\n".join(paragraphs)
    return summary


def _cells(table: Figures) -> list[list[str]]:
    rows = zip(table.rows, np.array(list(table.columns.values()), float).T, strict=True)
    return [["", *table.columns], *([_one_line(name), *map(_number, row)] for name, row in rows)]


def _number(value: float) -> str:
    ordinary = value == 0 or 1e-3 <= abs(value) < 1e6
    return f"{value:.4f}" if ordinary or not np.isfinite(value) else f"{value:.3e}"


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _aligned(grid: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in grid
    ]


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _latex_facts(facts: dict[str, str]) -> str:
    lines = [" & ".join(map(latex.escape, fact)) + r" \\" for fact in facts.items()]
    return "\n".join([r"\begin{tabular}{ll}", *lines, r"\end{tabular}"])


def _latex_table(grid: list[list[str]]) -> str:
    (_, *names), *columns = zip(*grid, strict=True)
    cells = {heading: [cell.replace("-", "$-$") for cell in own] for heading, *own in columns}
    return latex.tabular([""], [(name,) for name in names], cells)


def _html_table(grid: list[list[str]], header: bool) -> str:
    def cell(text: str, is_header: bool) -> str:
        return f"<th>{_escape(text)}</th>" if is_header else f"<td>{_escape(text)}</td>"

    rows = [
        "".join(cell(text, j == 0 or (header and i == 0)) for j, text in enumerate(row))
        for i, row in enumerate(grid)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
