"""The rows of `timing` as tables and a plot."""

import common  # isort: skip

import re

from matplotlib.figure import Figure


def figure(value):
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def ratio(row):
    cells = {"Problem": row["problem"], "First, s": figure(row["first"] / 1e3)}
    cells |= {"Warm, ms": figure(row["warm"]), "Peer": row.get("peer", "")}
    if "peer" not in row:
        return cells | {"Peer, ms": "", "Times faster": ""}
    return cells | {
        "Peer, ms": figure(row["theirs"]),
        "Times faster": figure(row["theirs"] / row["warm"]),
    }


def growth(row):
    return {
        "Of": row["problem"],
        "Number": " → ".join(f"{size:,}" for size in row["sizes"]),
        "Warm, ms": " → ".join(map(figure, row["times"])),
        "Times longer": figure(row["times"][1] / row["times"][0]),
        "Process, MB": figure(row["megabytes"]),
    }


def share(row):
    return {
        "Problem": row["problem"],
        "GFLOP/s": figure(row["rate"] / 1e6),
        "A large product's": figure(row["peak"] / 1e6),
        "Share": f"{row['rate'] / row['peak']:.0%}",
    }


def tables(rows):
    """A table for each kind of row."""
    cells = {
        kind.__name__: [kind(row) for row in rows if row["kind"] == kind.__name__]
        for kind in (ratio, growth, share)
    }
    return {kind: common.markdown(own) for kind, own in cells.items() if own}


def plot(rows, name):
    """The batches and the large fits, each beside its first peer."""
    firsts = {row["problem"]: row for row in rows[::-1] if "peer" in row}
    chosen = [row for name, row in firsts.items() if re.search(r"\d[,0]00", name)]
    chosen = [row for row in chosen if row["peer"] not in ("`fit_many`", "its `ml`")]
    chosen.sort(key=lambda row: row["theirs"] / row["warm"])
    labels = [f"{row['problem']} ({row['peer']})".replace("`", "") for row in chosen]
    ratios = [row["theirs"] / row["warm"] for row in chosen]
    canvas = Figure(figsize=(8, 0.8 + 0.27 * len(chosen)), layout="constrained")
    ax = canvas.subplots()
    bars = ax.barh(labels, [value - 1 for value in ratios], left=1, log=True)
    ax.bar_label(bars, list(map(figure, ratios)), padding=3)
    ax.set(xlabel="times faster than the peer, warm", xlim=(1, 4 * max(ratios, default=1)))
    ax.spines[["top", "right"]].set_visible(False)
    common.save_figure(canvas, name)
