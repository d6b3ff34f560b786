"""A result's summary, and any of its tables in LaTeX."""

import numpy as np
import pandas as pd

from brjax.core.estimates import latex
from brjax.core.estimates.summary import Figures, Summary, summarise
from brjax.frontend.results.hypotheses import WithTests


def to_latex(table: pd.DataFrame | pd.Series, digits: int = 3) -> str:
    """Any table of a result as a LaTeX `tabular` for booktabs, with its labels kept as text."""
    frame = table.to_frame().T.set_axis([""]) if isinstance(table, pd.Series) else table

    def cells(name: object, column: pd.Series) -> list[str]:
        if column.dtype.kind != "f":
            return list(map(latex.escape, column))
        if name == "pvalue":
            return [latex.pvalue(value, digits) for value in column]
        return [latex.number(value, 0 if name == "df" else digits) for value in column]

    rows = [label if isinstance(label, tuple) else (label,) for label in frame.index]
    columns = {name: cells(name, column) for name, column in frame.items()}
    return latex.tabular([name or "" for name in frame.index.names], rows, columns)


def summary_of(result: WithTests, alpha: float) -> Summary:
    ends, estimate = result.conf_int(alpha), result.estimate
    letter = "z" if np.isinf(result._wald_df) else "t"
    coefficients = {
        "coef": result.params,
        "std err": result.bse,
        letter: result.tvalues,
        f"P>|{letter}|": result.pvalues,
        f"[{alpha / 2:g}": ends[0],
        f"{1 - alpha / 2:g}]": ends[1],
    }
    auxiliary = {"estimate": result.auxiliary, "std err": result._auxiliary_errors()}
    if estimate.mc_se is not None:
        noise = pd.Series(result._flatten(estimate.mc_se), result._all_params.index)
        coefficients["MC err"] = noise[: len(ends)]
        auxiliary["MC err"] = noise[len(ends) :].reindex(result.auxiliary.index)
    title, facts = result._describe()
    facts |= {"Observations": f"{result.nobs:.10g}", "Covariance": result.cov_type}
    facts |= result._likelihood_facts()
    facts["Converged"] = f"yes, in {estimate.iterations} iterations" if result.converged else "no"
    frames = map(pd.DataFrame, (coefficients, auxiliary))
    tables = [Figures(frame.index, dict(frame.items())) for frame in frames]
    return summarise(title, facts, tables, result._notes)
