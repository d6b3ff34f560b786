"""The three sorts of `methods`: brjax's own, JAX functions, and other Python functions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core import plan
from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.mistakes import Mistake, guarded
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled, identity
from brjax.methods import External
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.rewriting import as_written
from brjax.numerics.status import Status, explain, has_estimate, require
from brjax.numerics.types import PyTree
from brjax.studies.devices import BlockRunner, Work
from brjax.studies.grid import Label, as_label
from brjax.studies.outcomes import FitOutcomes
from brjax.studies.python_digest import python_digest
from brjax.studies.scenario import DataSets, Scenario


class Estimator:
    """One of a study's `methods`."""

    method: Method | None = None
    """What decides its tests beyond Wald's. Without one it has none."""
    is_compiled = True
    description: str
    """Checkpoints hold this text."""
    copies = 1
    """How many data sets one fit works on."""

    def work(self, blocks: BlockRunner) -> Work:
        """Its program, if it `is_compiled`."""
        raise NotImplementedError

    def fit(self, blocks: BlockRunner, start: int, data: DataSets) -> FitOutcomes:
        return blocks.run(self.work(blocks), start, data)

    def identity(self, blocks: BlockRunner) -> bytes | None:
        """A digest of what it does to a data set, or None if that cannot be known."""
        work = self.work(blocks)
        return blocks.identity(work, *work.settings)

    def explain(self, status: int, scenarios: list[Scenario]) -> str:
        return explain(status, ())

    def refits_agree(self, blocks: BlockRunner, data: DataSets, stored: FitOutcomes) -> bool:
        """Whether it gives the stored estimates of the first data sets again."""
        return _mostly_agree(self.fit(blocks, 0, data), stored, self.copies)


class _OwnMethod(Estimator):
    method: Method

    def __init__(self, method: Method, stand_in: Method | None) -> None:
        """A `stand_in` gives the same fits, by a program that another of the methods uses too."""
        self.method, self._stand_in = method, stand_in
        self.description = method.name_with_options()
        self.copies = max(method.count_copies(), 1)

    def work(self, blocks: BlockRunner) -> Work:
        return self._work(blocks, False, blocks.scenario.model)

    def _work(self, blocks: BlockRunner, rescues: bool, model: AbstractModel) -> Work:
        own = None if model is blocks.scenario.model else model
        allows_padding = self.method.allows_padding and not self.method.count_copies()
        # A method's own likelihood chooses among its roots, and its own bias corrects estimands.
        is_particular = model.objectives() or blocks.scenario.estimands.correct
        method = self.method if is_particular or self._stand_in is None else self._stand_in
        return Work(_fit_by_method, (rescues, own, method), allows_padding)

    def identity(self, blocks: BlockRunner) -> bytes | None:
        return blocks.identity(self.work(blocks), self.method)

    def fit(self, blocks: BlockRunner, start: int, data: DataSets) -> FitOutcomes:
        def attempt(rescues: bool, model: AbstractModel, rows: np.ndarray | None) -> FitOutcomes:
            if rows is None:
                return Estimator.fit(self, blocks, start, data)
            work = self._work(blocks, rescues, model)
            return jax.tree.map(np.asarray, blocks.rerun(work, start, data, rows))

        together = partial(blocks.fits_together, self.method)
        return plan.carry_out(attempt, blocks.scenario.model, self.method, together)

    def explain(self, status: int, scenarios: list[Scenario]) -> str:
        remedies = (scenario.inspect(self.method.remedies_for) for scenario in scenarios)
        return explain(status, set.intersection(*remedies))


class _JaxFunction(Estimator):
    description = "function"

    def __init__(self, label: Label, function: Callable[[PyTree, PyTree], PyTree]) -> None:
        self._work = Work(_fit_by_function, (f"methods[{label!r}]", function))

    def work(self, blocks: BlockRunner) -> Work:
        return self._work


class _PythonFunction(Estimator):
    description, is_compiled = "external", False

    def __init__(self, label: Label, method: External) -> None:
        self._name, self._function = f"methods[{label!r}]", method.function
        self._first_error: str | None = None

    def fit(self, blocks: BlockRunner, start: int, data: DataSets) -> FitOutcomes:
        return self._fit_rows(blocks, data, min(blocks.size, blocks.replicates - start))

    def identity(self, blocks: BlockRunner) -> bytes | None:
        found = np.zeros((2, blocks.size, trees.size(blocks.scenario.truth)))
        own, estimands = (
            python_digest(self._function),
            identity(_complete, (blocks.scenario,), *found),
        )
        return own and estimands and own + estimands

    def explain(self, status: int, scenarios: list[Scenario]) -> str:
        first = f" The first exception was {self._first_error}" if self._first_error else ""
        return explain(status, ()) + first

    def refits_agree(self, blocks: BlockRunner, data: DataSets, stored: FitOutcomes) -> bool:
        # It may be slow, and it may draw random numbers of its own.
        stored = trees.take(stored, slice(2))
        first = self._fit_rows(blocks, data, count := len(stored.status))
        return _mostly_agree(first, stored, 1) or not _mostly_agree(
            first, trees.take(self._fit_rows(blocks, data, count), slice(count)), 1
        )

    def _fit_rows(self, blocks: BlockRunner, data: DataSets, count: int) -> FitOutcomes:
        scenario, data = blocks.scenario, blocks.on_host(data)
        found = np.full((2, blocks.size, trees.size(scenario.truth)), np.nan)
        for row in range(count):
            one = trees.take(data, row)
            try:
                # Copies, which the function may change.
                result = self._function(*jax.tree.map(np.array, (one.y, scenario.own_x(one))))
            except Exception as error:
                self._first_error = self._first_error or f"{type(error).__name__}: {error}"
            else:
                found[:, row] = self._read(result, scenario.truth)
        return jax.tree.map(np.array, call_compiled(_complete, (scenario,), *found))

    def _read(self, result: object, truth: PyTree) -> list[np.ndarray]:
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(
                f"`{self._name}` must return a pair (params, se), in which se may be None."
            )
        params, errors = (
            jax.tree.map(lambda leaf: np.asarray(leaf, float), part) for part in result
        )
        errors = jax.tree.map(lambda leaf: leaf * np.nan, params) if errors is None else errors
        return [trees.flat_on_host(_checked(self._name, part, truth)) for part in (params, errors)]


def labelled(methods: Any, read: Callable[[Any], Any] = resolve) -> dict[Label, Any]:
    """A dict of methods, each passed through `read`, from a dict, a list or a single one."""
    if isinstance(methods, str | Method) or callable(methods):
        methods = [methods]
    if not isinstance(methods, Mapping):
        listed = [read(method) for method in methods]
        methods = {getattr(m, "name", getattr(m, "__name__", "function")): m for m in listed}
        if len(methods) < len(listed):
            raise ValueError("Two of `methods` have the same name: give a dict with labels.")
    if not methods:
        raise ValueError("`methods` is empty.")
    return {as_label(label): read(method) for label, method in methods.items()}


def estimators_of(methods: Any) -> dict[Label, Estimator]:
    def read(method: object) -> Method | Callable[..., PyTree]:
        return method if callable(method) and not isinstance(method, type) else resolve(method)

    chosen = labelled(methods, read)
    forms = {label: own.shared_form() for label, own in chosen.items() if isinstance(own, Method)}
    is_shared = sum(form is not None for form in forms.values()) > 1

    def wrap(label: Label, method: Method | Callable[..., PyTree]) -> Estimator:
        if isinstance(method, External):
            return _PythonFunction(label, method)
        if isinstance(method, Method):
            return _OwnMethod(method, forms[label] if is_shared else None)
        return _JaxFunction(label, method)

    return {label: wrap(label, method) for label, method in chosen.items()}


def _fit_by_method(
    scenario: Scenario,
    rescues: bool,
    model: AbstractModel | None,
    method: Method,
    keys: Array,
    data: DataSets,
    first: PyTree,
) -> FitOutcomes:
    if model is not None:
        scenario = scenario.with_fields(model=model)

    def bind(y: PyTree, x: PyTree) -> Likelihood:
        return scenario.bind(y, x).for_program(rescues).replace(is_in_batch=True)

    def fit_one(item: tuple[PyTree, PyTree, Array]) -> FitOutcomes:
        y, x, key = item
        likelihood = bind(y, x).replace(key=key)
        return scenario.outcomes_by(method, likelihood, method.fit_checked(likelihood))

    likelihood = bind(first, scenario.own_x(trees.take(data, 0)))
    if data.x is not None:
        return map_chunks(fit_one, (data.y, data.x, keys), method.fits_together(likelihood))
    ys = scenario.model.cast_response(likelihood, data.y)
    fits = method.fit_responses(likelihood, ys, keys)

    def report(item: tuple[Fit, PyTree, Array]) -> FitOutcomes:
        fit, y, key = item
        return scenario.outcomes_by(method, likelihood.replace(y=y, key=key), fit)

    chunk = likelihood.chunk(likelihood.expectation_copies)
    return map_chunks(report, (fits, ys, keys), chunk if scenario.estimands.correct else len(keys))


def _fit_by_function(
    scenario: Scenario,
    name: str,
    function: Callable[..., PyTree],
    keys: Array,
    data: DataSets,
    first: PyTree,
) -> FitOutcomes:
    checked = as_written(guarded(name, function, "y", "x"), ())

    def fit_one(one: DataSets) -> FitOutcomes:
        try:
            found = checked(one.y, scenario.own_x(one))
        except Mistake as mistake:
            hint = "A function that is not written in JAX goes in `brjax.methods.External`."
            raise Mistake(f"{mistake}\n{hint}") from None
        if isinstance(found, Estimate):
            _checked(name, found.params, scenario.truth)
            return scenario.outcomes(found)
        flat = ravel_pytree(_checked(name, found, scenario.truth))[0].astype(float)
        return _plain_outcomes(scenario, flat, flat * jnp.nan)

    chunk = scenario.bind(first, scenario.own_x(trees.take(data, 0))).chunk()
    return map_chunks(fit_one, data, chunk)


def _complete(scenario: Scenario, estimates: Array, errors: Array) -> FitOutcomes:
    return jax.vmap(lambda *pair: _plain_outcomes(scenario, *pair))(estimates, errors)


def _plain_outcomes(scenario: Scenario, params: Array, errors: Array) -> FitOutcomes:
    status = require(trees.all_finite(params), Status.FUNCTION_FAILED)
    params, errors = jnp.where(has_estimate(status), jnp.stack([params, errors]), jnp.nan)
    errors = jnp.where(errors >= 0, errors, jnp.nan)
    return scenario.outcomes(Estimate(params, errors, None, status, status, None, {}))


def _checked(name: str, params: PyTree, truth: PyTree) -> PyTree:
    """With other keys than those of `truth`, its numbers could be taken in the wrong order."""

    def keys(tree: PyTree) -> list[str]:
        paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
        return sorted({str(e.key) for path in paths for e in path if hasattr(e, "key")})

    count = sum(map(np.size, jax.tree.leaves(params)))
    if count != trees.size(truth):
        raise ValueError(
            f"`{name}` returned {count} numbers for the {trees.size(truth)} parameters in `truth`."
        )
    if keys(params) and keys(truth) and keys(params) != keys(truth):
        raise ValueError(f"`{name}` returned the keys {keys(params)}; `truth` has {keys(truth)}.")
    return params


def agreement(now: FitOutcomes, then: FitOutcomes, copies: int) -> np.ndarray:
    """For each data set, whether two runs gave the same fit."""
    precision = float(np.finfo(now.estimates.dtype).eps) ** 0.7
    # Iterations on discrete draws stop anywhere within their Monte Carlo error.
    noise = copies**-0.5 / 4 if copies > 1 else 0
    slack = np.nan_to_num(then.errors) * (1e-4 + 1e3 * precision + noise)
    new, old = (np.array([own.estimates, own.errors]) for own in (now, then))
    return np.isclose(new, old, max(1e-6, 10 * precision), slack, equal_nan=True).all((0, 2))


def _mostly_agree(now: FitOutcomes, then: FitOutcomes, copies: int) -> bool:
    """Another release may mend a few fits. Another model would change nearly all."""
    count = min(len(now.status), len(then.status))
    return agreement(*trees.take((now, then), slice(count)), copies).mean() >= 0.75
