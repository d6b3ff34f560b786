"""A user's distribution with a linear predictor for each of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.density import Convention, Density, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.model import CheckedSupport, Model, Support, as_function
from brjax.models.glm.links import BOUNDED_LINKS, LINKS, PROBABILITY_LINKS, Link, ProbabilityLink
from brjax.models.regression import Layout, Regression, nearest, split
from brjax.numerics import trees
from brjax.numerics.samplers import Sampler
from brjax.numerics.types import Eta, PyTree

_LINKS: dict[str, Link | ProbabilityLink] = {**LINKS, **PROBABILITY_LINKS}


class Distribution(Regression):
    """Any distribution, with link(parameter) = design · coefficients for each of its parameters.

    `x` is a dict with each parameter's design. `"beta"` lists their coefficients in the order of
    `links`. The functions get the parameters as a dict of scalars. `x` may also have the vectors
    `"offset"`, which adds to the predictor of `"mean"` or else of the first parameter, and
    `"trials"`, which the functions get among the parameters.

    Args:
        loglik: `(parameters, y) -> scalar`, for one observation.
        links: For each parameter, the name of a link that `GLM` knows.
        support: As in `Model`, like `nodes`.
        quantile: `(u, parameters) -> y`.
        simulate: `(key, parameters) -> y`.
        start: Constant starting values of some parameters. The others start where their link is 0.
        guess: `(y, columns) -> parameters`, rough values for all the rows, at which a fit starts.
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
        guess: Callable[..., Mapping[str, Any]] | None = None,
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
        self._functions = {
            "loglik": loglik,
            "quantile": quantile,
            "simulate": simulate,
            "guess": guess,
        }
        self._start = {name: np.asarray(value, float) for name, value in (start or {}).items()}

    @property
    def is_users(self) -> bool:
        return True

    @property
    def bounded_link(self) -> str | None:
        return next((link for _, link in self.links if link in BOUNDED_LINKS), None)

    @property
    def starts_near(self) -> bool:
        return self._functions.get("guess") is not None

    @property
    def offset_place(self) -> int:
        """The place of the predictor to which an offset adds."""
        names = [name for name, _ in self.links]
        return names.index("mean") if "mean" in names else 0

    def parameters(self, eta: Eta) -> dict[str, Array]:
        """Return the distribution's parameters, from the predictors along the first axis."""
        return {name: _LINKS[link].mean(eta[k]) for k, (name, link) in enumerate(self.links)}

    def predictors(self, parameters: Eta) -> list[Array]:
        """Return the links of the parameters, which lie along the first axis."""
        return [_LINKS[link].predictor(parameters[k]) for k, (_, link) in enumerate(self.links)]

    def refined(self, expects: bool) -> "Distribution | None":
        if self._is_refined or self._of_one_row().refined(expects) is None:
            return None
        return trees.with_fields(self, _is_refined=True)

    def _of_one_row(self) -> Model:
        """Return the model whose parameters are the distribution's own."""
        own = self._functions
        model = Model(
            lambda parameters, y, x: own["loglik"](_with_trials(parameters, x), y),
            support=self.support,
            quantile=own["quantile"] and (lambda u, *at: own["quantile"](u, _with_trials(*at))),
            simulate=own["simulate"] and (lambda key, *at: own["simulate"](key, _with_trials(*at))),
            nodes=self.nodes,
        )
        return (self._is_refined and model.refined(True)) or model

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        names = tuple(name for name, _ in self.links)
        x = split(x, names, tuple(key for key in ("offset", "trials") if key not in names))
        columns, guess = (
            {k: v for k, v in x.items() if k not in names},
            self._functions.get("guess"),
        )

        def start(likelihood: Likelihood) -> Array:
            given = {**(guess(likelihood.y, columns) if guess else {}), **self._start}
            targets = [
                _LINKS[link].predictor(jnp.asarray(given[name], likelihood.dtype))
                if name in given
                else 0
                for name, link in self.links
            ]
            if guess and "offset" in columns:
                targets[self.offset_place] -= columns["offset"]
            return nearest(likelihood, *targets)

        designs: list[Any] = [x[name] for name in names]
        density = self._of_one_row().density_in(self.parameters)
        if isinstance(sampler := self._functions["simulate"], Sampler):
            density = replace(
                density,
                sampler=Sampler(
                    sampler.uniforms,
                    lambda u, eta, x: sampler.draw(u, _with_trials(self.parameters(eta), x)),
                ),
            )
        density = _with_offset(density, self.offset_place) if "offset" in columns else density
        varying = [place for place, design in enumerate(designs) if design.shape[1] > 1]
        density = replace(
            density,
            entrywise=density.loglik,
            sole_predictor=None if len(varying) > 1 or columns else max(varying, default=0),
            convention=Convention.OBSERVED_FOR_ML,
            steering=Steering.OBSERVED,
        )
        shapes = {"beta": [design[0] for design in designs]}
        return Layout(shapes, designs, density, start, columns or None)


def _with_trials(parameters: dict[str, Array], x: dict[str, Array] | None) -> dict[str, Array]:
    return {**parameters, "trials": x["trials"]} if x and "trials" in x else parameters


def _with_offset(density: Density, place: int) -> Density:
    """Return the density with each row's `x["offset"]` added to one predictor."""
    loglik, quantile, simulate = density.log_density, density.quantile, density.simulate

    sampler = density.sampler

    def shifted(eta: Eta, x: PyTree) -> Any:
        return tuple(value + x["offset"] if k == place else value for k, value in enumerate(eta))

    return replace(
        density,
        loglik=lambda eta, y, x: loglik(shifted(eta, x), y, x),
        quantile=quantile and (lambda u, eta, x: quantile(u, shifted(eta, x), x)),
        simulate=simulate and (lambda key, eta, x: simulate(key, shifted(eta, x), x)),
        sampler=sampler
        and replace(sampler, draw=lambda u, eta, x: sampler.draw(u, shifted(eta, x), x)),
    )
