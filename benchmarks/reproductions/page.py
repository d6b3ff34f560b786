"""Our figures beside the published ones, as pages of the manual."""

import tomllib
from decimal import Decimal
from pathlib import Path

import common
import numpy as np
import pandas as pd

from reproductions.experiments import KEYS, published

NOTES = tomllib.loads((Path(__file__).parent / "notes.toml").read_text())
DOCS = Path(__file__).parents[2] / "docs"
UNEXPLAINED = "†"


def compared(paper, table, ours, data_sets):
    """Each printed figure with ours, the error of their difference, and whether they differ."""
    if (printed := published(paper, table)) is None:
        return ours[ours.table.eq(table)].assign(published="", differs=False)
    rows = printed.merge(ours[ours.table.isna()], "left", [*KEYS, "measure"], validate="1:1")
    rows = rows.assign(table=table).assign(data_sets=data_sets)
    rows["error"] *= np.sqrt(1 + rows["count"] / rows.data_sets)
    return rows.assign(
        differs=[_differs(*row) for row in rows[["published", "value", "error"]].to_numpy()]
    )


def _differs(printed, value, error):
    if printed.startswith("<"):
        return not abs(value) < float(printed[1:])
    if printed == "inf":
        return value != np.inf
    rounding = 0.5 * 10.0 ** Decimal(printed).as_tuple().exponent
    return not abs(value - float(printed)) <= 3 * error + rounding * (1 + 1e-6) < np.inf


def explained(paper, rows):
    """Adds each figure's mark, and lists the notes that the marks refer to."""
    rows, texts = rows.assign(mark=np.where(rows.differs, UNEXPLAINED, "")), []
    rows["printed"] = pd.to_numeric(rows.published, errors="coerce")
    for note in NOTES[paper].get("notes", ()):
        if rows.table.iloc[0] not in note["tables"]:
            continue
        applies = rows.mark.eq(UNEXPLAINED) & rows.eval(
            note.get("where", "differs"), engine="python"
        )
        if applies.any():
            rows.loc[applies, "mark"] = mark = chr(ord("a") + len(texts))
            texts.append(f"- **{mark}** {' '.join(note['text'].split())}")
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


def write(tables, timing):
    """`tables` maps each paper to a list of its compared tables."""
    summary = []
    for paper, own in tables.items():
        about, marks = NOTES[paper], []
        parts = [f"# {about['title']}", about["about"].strip()]
        parts.append("[Reproductions](../reproductions.md) says how to read the tables.")
        for rows, notes in (explained(paper, rows) for rows in own):
            name = rows.table.iloc[0]
            heading = about.get("headings", {}).get(name, f"Table {name}")
            parts += [f"## {heading}", _table(rows), *(["\n".join(notes)] if notes else [])]
            marks += rows.mark[rows.published.ne("")].tolist()
        (DOCS / "reproductions").mkdir(exist_ok=True)
        (DOCS / "reproductions" / f"{paper}.md").write_text("\n\n".join(parts) + "\n")
        agree, unexplained = marks.count(""), marks.count(UNEXPLAINED)
        summary.append(
            {
                "paper": f"[{about['title']}](reproductions/{paper}.md)",
                "printed figures": f"{len(marks):,}",
                "agree": f"{agree:,}",
                "differ, explained": len(marks) - agree - unexplained,
                "differ, unexplained": unexplained,
            }
        )
    common.publish("reproductions.md", "summary", f"{common.markdown(summary)}\n\n{timing}")
