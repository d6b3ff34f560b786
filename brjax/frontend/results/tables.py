"""A result's summary, and any of its tables in LaTeX."""

import numpy as np
import pandas as pd

from brjax.core.estimates import latex
from brjax.core.estimates.summary import Figures, Summary, summarise
from brjax.core.options import check_alpha
from brjax.frontend.results.hypotheses import WithTests
from brjax.frontend.results.references import widest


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
    check_alpha(alpha)
    table, estimate = result._coefficient_table(alpha), result.estimate
    references = result._usual_references(np.eye(len(table)))
    is_normal = all(np.isinf(reference.df).all() for reference in references)
    letter, df = "z" if is_normal else "t", widest(references, alpha).df
    coefficients = {
        "coef": table.estimate,
        "std err": table.se,
        # One number for all the coefficients stands in the heading instead.
        **({"df": pd.Series(df, table.index)} if np.ndim(df) else {}),
        letter: table.estimate / table.se,
        f"P>|{letter}|": table.pvalue,
        f"[{alpha / 2:g}": table.lower,
        f"{1 - alpha / 2:g}]": table.upper,
    }
    auxiliary = {"estimate": result.auxiliary, "std err": result._auxiliary_errors()}
    if len(auxiliary["std err"]) < len(result.auxiliary):
        del auxiliary["std err"]
    if estimate.mc_se is not None:
        noise = pd.Series(result._flatten(estimate.mc_se), result._all_params.index)
        coefficients["MC err"] = noise[: len(table)]
        auxiliary["MC err"] = noise[len(table) :].reindex(result.auxiliary.index)
    title, facts = result._describe()
    facts |= {"Observations": f"{result.nobs:.10g}", "Covariance": result.cov_type}
    facts["Intervals"] = result._usual_kind_in_words
    facts |= result._likelihood_facts()
    facts["Converged"] = f"yes, in {estimate.iterations} iterations" if result.converged else "no"
    frames = map(pd.DataFrame, (coefficients, auxiliary))
    tables = [Figures(frame.index, dict(frame.items())) for frame in frames]
    return summarise(title, facts, tables, result._notes)
