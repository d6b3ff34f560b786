"""A model's formula layer: what `pipeline` needs to know of it."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import warn
from brjax.core.method import Method
from brjax.frontend import fitting
from brjax.frontend.reading.design import MAX_REPEATS, Design, repeated
from brjax.frontend.reading.formula import Formula, Formulas
from brjax.frontend.reading.rows import Rows
from brjax.frontend.reading.user_data import TableLike, UserData
from brjax.inference.profile import Edge
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class Spec:
    """A subclass gives `build`, which sets the attributes without a default below.

    `call` holds the user's arguments as plain values. It is saved with the rows, and the two
    rebuild everything else. Its `columns` are the arguments that were given as columns' names.
    """

    model: Any
    y: PyTree
    x: PyTree
    design: Any
    """Of the coefficients."""
    auxiliary_names: list[str]
    title: str
    takes_weights: ClassVar[bool] = True
    """Otherwise there are none, or `y` and `x` have the rows repeated."""
    most_repeats: ClassVar[int] = MAX_REPEATS
    """How many rows that may add."""
    covariances: ClassVar[tuple[str, ...]] = ("model", "sandwich", "hc3", "cluster")
    """The kinds that are valid for the model."""
    units: np.ndarray | None = None
    """The row that each entry of `y` comes from, if rows are repeated or left out."""
    predicts_from: tuple[str, ...] = ("offset",)
    """The columns beside the formulas that a prediction needs, where the fit has them."""
    trials: np.ndarray | float = 1.0
    """How many people each row stands for, beside its frequency."""
    adjusts_for_dispersion = False
    """Whether a dispersion divides the log-likelihood before the method adjusts it."""
    fits_few_rows = False
    """Whether a penalty gives an estimate from fewer rows than parameters."""
    may_vanish: Mapping[str, str] = MappingProxyType({})
    """The auxiliary parameters whose estimates can be zero, each with the words for that."""
    has_own_variance = False
    """Whether the response's own spread hides a random effect for each row."""
    parameters_after_effects = 0
    """How many auxiliary parameters have keys that sort after those of random effects."""

    def __init__(self, call: dict[str, Any], formulas: Any, rows: Rows, method: Method) -> None:
        self.call, self.formulas, self.rows, self.method = call, formulas, rows, method
        self.response_name = formulas.first.response_name
        self.weights = rows.extras.get("weights") if self.takes_weights else None
        self.frequencies = rows.frequencies
        self.designs: dict[str, Design] = {}
        """By their keys in `x`. By default just `design`."""
        self.build()
        self.designs = self.designs or {"design": self.design}
        self.response = self.model
        """The model without any random effects."""
        self.responses = self.y
        """Like `y`, with an entry for each row."""
        self.arrange()

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> Any:
        """The formulas, given the names of the data's columns."""
        texts = call.get("formulas", {"formula": call["formula"]})
        return Formulas(texts, columns, list(call["columns"].values()), call.get("strata", ()))

    def build(self) -> None:
        raise NotImplementedError

    def arrange(self) -> None:
        """Turn `y` and `x` into the model's units: rows are repeated if it takes no weights."""
        if "weights" in self.rows.extras and not self.takes_weights:
            arrays = np.arange(len(self.rows)), self.y, self.x
            self.units, self.y, self.x = repeated(arrays, self.rows, self.most_repeats)

    def predictor_of(self, key: str) -> int:
        """Return the place, among the model's predictors, of the one with this design."""
        return list(self.designs).index(key)

    def prefix_of(self, key: str) -> str:
        """Return what comes before the names of the random terms in this design's formula."""
        return "" if key == "design" else f"{key}:"

    # The steps of a fit, in order

    def check(self) -> None:
        """Refuse data that cannot give an estimate."""
        needed = len(self.design.names) + len(self.auxiliary_names)
        if self.frequencies.sum() < needed and not self.fits_few_rows:
            raise too_few_rows(len(self.frequencies), needed)

    def fit(self) -> fitting.Fitted:
        return fitting.run(self.model, self.method, self.y, self.x, self.weights, self.call["seed"])

    def second_try(self, failed: Estimate) -> dict[str, Any]:
        """Changes to `call` that may mend a failure."""
        return {}

    def keep_choices(self, choices: dict[str, int]) -> None:
        """Give the model the approximation that the fit settled on, for tests and intervals."""
        self.model = self.model.with_choices(choices)

    def check_estimate(self, estimate: Estimate) -> None:
        """Refuse one that is only rounding error."""

    def check_rank(self) -> None:
        for design in self.designs.values():
            design.check_rank(self.frequencies)

    def limit(self, failed: Estimate) -> tuple[fitting.Fitted, list[str]]:
        """Infinite estimates with their notes, for a model that reports them."""
        self.fail(self.explain(failed))

    def explain(self, failed: Estimate) -> str:
        return failed.message

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        """What the user must know about an estimate."""
        if estimate.status != Status.BOUNDARY:
            return []
        return [f"The estimate is on the boundary: {text}." for text in self.may_vanish.values()]

    def fail(self, reason: str) -> NoReturn:
        raise fitting.no_estimate(self.method, reason)

    # For the result

    def facts(self) -> dict[str, str]:
        """For the summary."""
        others = list(self.call.get("formulas", {}).items())[1:]
        return {name.capitalize(): text for name, text in others}

    def column_facts(self) -> dict[str, str]:
        columns, sampling = self.call["columns"], self.call.get("sampling_weights", ())
        keys = [key for key, own in self.rows.extras.items() if not np.array_equal(own, sampling)]
        return {key.capitalize(): columns.get(key, "given as a vector") for key in keys}

    @property
    def row_sizes(self) -> np.ndarray | float:
        """`trials`, unless the result was saved by a release that counted such a row once."""
        return self.trials if self.call.get("counts_trials", True) else 1.0

    @property
    def cluster_count(self) -> int:
        """The number of `groups` behind a clustered covariance."""
        return int(self.call["clusters"].max()) + 1

    def size_correction(self, coefficients: float) -> float:
        """(n − 1)/(n − k), for a clustered covariance."""
        count = np.sum(self.frequencies * self.row_sizes)
        return (count - 1) / (count - coefficients)

    @property
    def fixed_formulas(self) -> list[Formula]:
        """Those with coefficients, in the user's order."""
        return list(self.formulas.values())

    def lower_bounds(self) -> ArrayLike:
        """The least values that the auxiliary parameters' estimates can take."""
        return [0 if name in self.may_vanish else -np.inf for name in self.auxiliary_names]

    def edges(self, index: int) -> dict[int, Edge]:
        """Of a coefficient's range, under −1 and 1, where it has them."""
        return {}

    def new_designs(self, data: UserData | None) -> tuple[dict[str, np.ndarray], pd.Index]:
        """Of new data, or of the fitted rows."""
        if data is None:
            return {key: design.matrix for key, design in self.designs.items()}, self.rows.labels
        table = UserData.of(data)
        return {key: design.apply(table) for key, design in self.designs.items()}, table.index

    def new(self, data: TableLike | None, *also: str) -> tuple[dict[str, Any], pd.Index]:
        """Return the designs with the columns that it `predicts_from`, and any others named."""
        table = None if data is None else UserData.of(data)
        inputs, index = self.new_designs(table)
        for key in self.rows.extras.keys() & {*self.predicts_from, *also}:
            inputs[key] = self.rows.extras[key] if table is None else self._new_column(key, table)
        return inputs, index

    def with_designs(
        self, inputs: dict[str, Any], matrix: Callable[[Design], np.ndarray]
    ) -> dict[str, Any]:
        """A prediction's inputs, with another matrix for each design."""
        return inputs | {key: matrix(design) for key, design in self.designs.items()}

    def as_responses(self, ys: PyTree) -> PyTree:
        """Simulated values of `y`, in the user's terms."""
        return ys

    def ranked(self, ys: PyTree) -> np.ndarray:
        """The number in each response that a quantile residual ranks; NaN if it is not seen."""
        return ys

    def state(self) -> dict[str, object]:
        """What to save beside the call, the rows and the estimate."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take that back."""

    def _new_column(self, key: str, table: UserData) -> np.ndarray:
        name = self.call["columns"].get(key, key)
        if name not in table.names:
            used = "an offset" if key == "offset" else repr(key)
            raise ValueError(f"The fit has {used}, so new data need it in a column {name!r}.")
        column = table.column(name)
        if count := column.missing.sum():
            warn(f"{count} row(s) have no {key} {name!r}; their predictions are NaN.")
        return column.numbers()


def too_few_rows(rows: int, needed: int) -> ValueError:
    return ValueError(f"{rows} usable row(s) are too few for the model's {needed} parameters.")
