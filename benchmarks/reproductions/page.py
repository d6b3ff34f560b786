"""Our figures beside the published ones, as pages of the manual."""

import tomllib
from decimal import Decimal
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy import stats

from reproductions.experiments import FINDINGS, KEYS, published

NOTES = tomllib.loads((Path(__file__).parent / "notes.toml").read_text())
DOCS = Path(__file__).parents[2] / "docs"
UNEXPLAINED, CHANCE = "†", "~"
LIMIT, CHANCE_LIMIT = 3, 4
"""In Monte Carlo errors."""


def compared(paper, table, ours, data_sets):
    """Each printed figure with ours, the error of their difference, and whether they differ."""
    if (printed := published(paper, table)) is None:
        return ours[ours.table.eq(table)].assign(published="", differs=False, differs_widely=False)
    rows = printed.merge(ours[ours.table.isna()], "left", [*KEYS, "measure"], validate="1:1")
    rows = rows.assign(table=table).assign(data_sets=data_sets)
    rows["error"] *= np.sqrt(1 + rows["count"] / rows.data_sets)
    return rows.assign(differs=_beyond(LIMIT, rows), differs_widely=_beyond(CHANCE_LIMIT, rows))


def _beyond(errors, rows):
    """Our error is itself estimated, so with few runs the limit is Student's."""
    limits = stats.t.isf(stats.norm.sf(errors), np.maximum(rows["count"] - 1, 1)) * rows.error
    return list(map(_differs, rows.published, rows.value, limits))


def _differs(printed, value, limit):
    if printed.startswith("<"):
        return not abs(value) < float(printed[1:])
    if printed == "inf":
        return value != np.inf
    return not abs(value - float(printed)) <= limit + _last_digit(printed) / 2 * (1 + 1e-6) < np.inf


def _last_digit(printed):
    return 10.0 ** Decimal(printed).as_tuple().exponent


def explained(paper, rows):
    """Adds each figure's mark, and lists the notes that the marks refer to."""
    rows, texts = rows.assign(mark=np.where(rows.differs, UNEXPLAINED, "")), []
    rows["printed"] = pd.to_numeric(rows.published, errors="coerce")
    # For the notes: the printed spread of the same estimates.
    spreads = rows[rows.measure.eq("sd")].set_index(KEYS).printed.rename("printed_sd")
    rows = rows.join(spreads, KEYS)
    for note in NOTES[paper].get("notes", ()):
        if rows.table.iloc[0] not in note["tables"]:
            continue
        applies = rows.mark.eq(UNEXPLAINED) & rows.eval(
            note.get("where", "differs"), engine="python"
        )
        if applies.any():
            rows.loc[applies, "mark"] = mark = chr(ord("a") + len(texts))
            texts.append(f"- **{mark}** {' '.join(note['text'].split())}")
    if (by_chance := rows.mark.eq(UNEXPLAINED) & ~rows.differs_widely).any():
        rows.loc[by_chance, "mark"] = CHANCE
        texts.append(f"- **{CHANCE}** Within {CHANCE_LIMIT} errors, which may be chance.")
    if rows.mark.eq(UNEXPLAINED).any():
        texts.append(f"- **{UNEXPLAINED}** We have no explanation.")
    return rows, texts


def _cell(row):
    digits = len(row.published.partition(".")[2]) or 3
    if not np.isnan(row.value) and 0 < row.error < np.inf:
        digits = max(digits, min(-int(np.floor(np.log10(row.error))), digits + 1))
    form = ".3g" if abs(row.value) >= 1e5 else f".{digits}f"
    text = "none" if np.isnan(row.value) else f"{row.value:{form}}"
    text += f" ± {row.error:{form}}" if row.error > 0 else ""
    text += f" ({row.published.replace('<', '&lt;')})" if row.published else ""
    return f"**{text}** {row.mark}" if row.mark else text


def _table(rows):
    lines, blank = [], dict.fromkeys(rows.measure, "")
    is_simulated = (rows["count"] + rows.failed > 1).any()
    for key, own in rows.groupby(KEYS, sort=False):
        cells = {row.measure: _cell(row) for row in own.itertuples()}
        lines.append(dict(zip(KEYS, key, strict=True)) | blank | cells)
        if is_simulated:
            runs, left_out = np.nan_to_num([(own["count"] + own.failed).max(), own.failed.max()])
            lines[-1] |= {"runs": f"{runs:,.0f}", "left out": f"{left_out:,.0f}"}
    return common.markdown(lines)


def write(tables):
    """`tables` maps each paper to a list of its compared tables."""
    summary, simulated = [], 0
    for paper, own in tables.items():
        about, marks = NOTES[paper], []
        parts = [f"# {about['title']}", about["about"].strip()]
        parts.append("[Reproductions](../reproductions.md) says how to read the tables.")
        if paper in FINDINGS:
            found = FINDINGS[paper](pd.concat(own))
            lines = [{"finding": k, "confirmed": "yes" if v else "no"} for k, v in found.items()]
            parts += ["## Findings", common.markdown(lines)]
            marks += ["" if holds else UNEXPLAINED for holds in found.values()]
        for rows, notes in (explained(paper, rows) for rows in own):
            name, printed = rows.table.iloc[0], rows[rows.published.ne("")]
            heading = about.get("headings", {}).get(name, f"Table {name}")
            parts += [f"## {heading}", _table(rows), *(["\n".join(notes)] if notes else [])]
            marks += printed.mark.tolist()
            simulated += (printed.error > 0).sum()
        (DOCS / "reproductions").mkdir(exist_ok=True)
        (DOCS / "reproductions" / f"{paper}.md").write_text("\n\n".join(parts) + "\n")
        agree, chance, unexplained = map(marks.count, ("", CHANCE, UNEXPLAINED))
        summary.append(
            {
                "paper": f"[{about['title']}](reproductions/{paper}.md)",
                "compared": f"{len(marks):,} {'findings' if paper in FINDINGS else 'figures'}",
                "agree": f"{agree:,}",
                "differ, explained": len(marks) - agree - chance - unexplained,
                f"within {CHANCE_LIMIT} errors": chance,
                "differ, unexplained": unexplained,
            }
        )
    expected = 2 * simulated * (stats.norm.sf(LIMIT) - stats.norm.sf(CHANCE_LIMIT))
    chance = (
        f"Of the {simulated:,} figures with a Monte Carlo error, chance alone puts about "
        f"{expected:.0f} between {LIMIT} and {CHANCE_LIMIT} errors from ours."
    )
    common.publish("reproductions.md", "summary", f"{common.markdown(summary)}\n\n{chance}")
