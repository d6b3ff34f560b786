"""`brjax.extend.FormulaModel`."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.core.inputs import check_model
from brjax.core.likelihood import Likelihood
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.frontend import pipeline
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


@dataclass(frozen=True)
class FormulaModel:
    """Your own model, with formulas, data frames and a `Result` like a built-in model's.

    The model's functions get `theta = {"beta": ..., "other": {name: scalar}}`. With one formula,
    `theta["beta"]` is a vector and `x["design"]` is its row of the design. With a dict of
    formulas, each has its vector `theta["beta"][name]` and its row `x[name]`. A result can be
    pickled if the functions can, as those defined at the top of a module can.

    Attributes:
        model: A `Model`, `EstimatingEquations` or `Latent` with one number as a unit's response.
        title: Of the summary.
        other: The parameters without a formula, with their starting values.
        start: `(y, x) -> theta`, a JAX function of all the rows. By default the coefficients
            start at zero.
        mean: `(theta, x) -> scalar`, for `predict`.
    """

    model: AbstractModel
    _: KW_ONLY
    title: str = "Regression"
    other: Mapping[str, float] = field(default_factory=dict)
    start: Callable[[PyTree, PyTree], PyTree] | None = None
    mean: Callable[[PyTree, PyTree], Array] | None = None

    def __post_init__(self) -> None:
        check_model(self.model)

    def fit(
        self,
        formula: str | Mapping[str, str],
        data: TableLike,
        *,
        method: str | Method = "ml",
        seed: int = 0,
        columns: Mapping[str, ColumnLike] | None = None,
        weights: ColumnLike | None = None,
        sampling_weights: ColumnLike | None = None,
        covariance: str = "model",
        groups: ColumnLike | None = None,
    ) -> Result:
        """Fit the model. The other arguments are those of `glm`.

        Args:
            formula: `"y ~ x"`, or a dict such as `{"mean": "y ~ x", "zero": "~ z"}`.
            columns: Further numbers for each row, such as `{"exposure": "hours"}`: each a column's
                name or a vector. They are in `x` under their keys.
        """
        formulas = formula if isinstance(formula, Mapping) else {"design": formula}
        if not formulas:
            raise ValueError("`formula` must be text, or a dict with at least one formula.")
        if taken := set(columns or {}) & {*formulas, "weights", "sampling_weights"}:
            raise ValueError(f"`columns` cannot have the key {listing(taken)}, which is in use.")
        extras = {**(columns or {}), "weights": weights, "sampling_weights": sampling_weights}
        options = {"own": dict(vars(self)), "is_single": formulas is not formula}
        arguments = (formulas, data, method, seed, extras, covariance, groups)
        return pipeline.fit(OwnResult, *arguments, **options)


class _Started(AbstractModel):
    """A user's model that needs no `init`."""

    model: AbstractModel
    init: PyTree

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        return self.model.bind(y, x, self.init if init is None else init, weights, count)

    def _bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        return self.model.bind_plainly(y, x, self.init if init is None else init, weights, count)


class OwnSpec(Spec):
    """Gives a user's model one design for each of its formulas."""

    def build(self) -> None:
        own, single = FormulaModel(**self.call["own"]), self.call["is_single"]
        self.y = response.numbers(self.formulas.first, self.rows.columns)
        response.check_support(self.response_name, self.y, getattr(own.model, "support", None))
        # JAX flattens a dict in the order of its keys.
        self.designs = {key: Design(self.formulas[key], self.rows) for key in sorted(self.formulas)}
        self.design = self.designs["design"] if single else Designs(self.designs)
        self.predicts_from = tuple(key for key in self.rows.extras if key != "weights")
        self.x = self.new(None)[0]
        self.title, self.mean, self.auxiliary_names = own.title, own.mean, sorted(own.other)
        zeros = {key: np.zeros(len(design.names)) for key, design in self.designs.items()}
        other = {name: np.asarray(value, float) for name, value in own.other.items()}
        if vectors := [name for name, value in other.items() if value.ndim]:
            raise ValueError(f"Each of `other` must be one number, and {listing(vectors)} is not.")
        init = {"beta": zeros["design"] if single else zeros, "other": other}
        self.model = _Started(own.model, init if own.start is None else self._start(own, init))

    def _start(self, own: FormulaModel, like: PyTree) -> PyTree:
        assert own.start is not None
        with float64():
            init = jax.tree.map(lambda leaf: np.asarray(leaf, float), own.start(self.y, self.x))
        init = {"other": {}, **init} if isinstance(init, dict) else init
        shapes = [jax.tree.map(np.shape, tree) for tree in (init, like)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"`start` must return the shapes {shapes[1]}, not {shapes[0]}.")
        return init

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.INVALID_START:
            return "The log-likelihood is not finite at the start. Change `other`, or give `start`."
        return failed.message


class OwnResult(Result):
    """It predicts the model's `mean`, or with `which="linear"` each formula's predictor."""

    _kind = "own"
    _spec_class = OwnSpec
    _spec: OwnSpec

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, ("mean", "linear"))
        spec, keys = self._spec, list(self._spec.designs)
        if which == "mean":
            if spec.mean is None:
                raise ValueError("Give the `FormulaModel` a `mean`, or use which='linear'.")
            return Predictor(spec.new, jax.vmap(spec.mean, (None, 0)), is_in_products=False)

        def each(params: PyTree, x: Inputs) -> Array:
            return jnp.column_stack([x[key] @ params["beta"][key] for key in keys])

        if spec.call["is_single"]:
            return Predictor(spec.new_designs, linear_predictor)
        return Predictor(spec.new_designs, each, columns=keys)

    def _fitted_rows(self) -> residuals.FittedRows | None:
        return self._spec.mean and residuals.FittedRows(self.y, self.predict().to_numpy())
