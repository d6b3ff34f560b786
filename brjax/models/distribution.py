"""A user's distribution with a linear predictor for each of its parameters."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.density import Convention, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.model import CheckedSupport, Model, Support, as_function
from brjax.models.glm.links import LINKS, PROBABILITY_LINKS, Link, ProbabilityLink
from brjax.models.regression import Layout, Regression, nearest, split
from brjax.numerics.types import PyTree

_LINKS: dict[str, Link | ProbabilityLink] = {**LINKS, **PROBABILITY_LINKS}


class Distribution(Regression):
    """Any distribution, with link(parameter) = design · coefficients for each of its parameters.

    `x` is a dict with each parameter's design. `"beta"` lists their coefficients in the order of
    `links`. The functions get the parameters as a dict of scalars.

    Args:
        loglik: `(parameters, y) -> scalar`, for one observation.
        links: For each parameter, the name of a link that `GLM` knows.
        support: As in `Model`, like `nodes`.
        quantile: `(u, parameters) -> y`.
        simulate: `(key, parameters) -> y`.
        start: Constant starting values of some parameters. The others start where their link is 0.
    """

    links: tuple[tuple[str, str], ...] = eqx.field(static=True)
    support: CheckedSupport = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    _functions: dict[str, Any]
    _start: dict[str, ArrayLike]
    _is_refined: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __init__(
        self,
        loglik: Callable[..., Array],
        links: Mapping[str, str],
        *,
        support: Support = None,
        quantile: Callable[..., Array] | None = None,
        simulate: Callable[..., Array] | None = None,
        start: Mapping[str, float] | None = None,
        nodes: int | None = None,
    ) -> None:
        for name, link in links.items():
            if link not in _LINKS:
                raise ValueError(
                    f"The link of {name!r} must be one of {list(_LINKS)}, not {link!r}."
                )
        if unknown := set(start or {}) - set(links):
            raise ValueError(
                f"`start` names {sorted(unknown)}, but the parameters are {list(links)}."
            )
        checked = Model(as_function("loglik", loglik), support=support, nodes=nodes)
        self.links, self.support, self.nodes = tuple(links.items()), checked.support, checked.nodes
        self._functions = {"loglik": loglik, "quantile": quantile, "simulate": simulate}
        self._start = {name: np.asarray(value, float) for name, value in (start or {}).items()}

    @property
    def is_users(self) -> bool:
        return True

    def _parameters(self, eta: Array) -> dict[str, Array]:
        return {name: _LINKS[link].mean(eta[k]) for k, (name, link) in enumerate(self.links)}

    def refined(self, expects: bool) -> "Distribution | None":
        if self._is_refined or self._of_one_row().refined(expects) is None:
            return None
        finer = copy(self)
        vars(finer)["_is_refined"] = True
        return finer

    def _of_one_row(self) -> Model:
        """Return the model whose parameters are the distribution's own."""
        own = self._functions
        model = Model(
            lambda parameters, y, _: own["loglik"](parameters, y),
            support=self.support,
            quantile=own["quantile"] and (lambda u, parameters, _: own["quantile"](u, parameters)),
            simulate=own["simulate"]
            and (lambda key, parameters, _: own["simulate"](key, parameters)),
            nodes=self.nodes,
        )
        return (self._is_refined and model.refined(True)) or model

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        x = split(x, tuple(name for name, _ in self.links))

        def start(likelihood: Likelihood) -> Array:
            given = jax.tree.map(lambda value: jnp.asarray(value, likelihood.dtype), self._start)
            targets = [
                _LINKS[link].predictor(given[name]) if name in given else 0
                for name, link in self.links
            ]
            return nearest(likelihood, *targets)

        designs: list[Any] = [x[name] for name, _ in self.links]
        density = self._of_one_row().density_in(self._parameters)
        varying = [place for place, design in enumerate(designs) if design.shape[1] > 1]
        density = replace(
            density,
            entrywise=density.loglik,
            sole_predictor=max(varying, default=0) if len(varying) < 2 else None,
            convention=Convention.OBSERVED_FOR_ML,
            steering=Steering.OBSERVED,
        )
        return Layout({"beta": [design[0] for design in designs]}, designs, density, start)


def parameters_of(model: Distribution, eta: Array) -> dict[str, Array]:
    """The distribution's parameters, from the predictors along the first axis."""
    return model._parameters(eta)
