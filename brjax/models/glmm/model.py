"""`GLMM` and `AR1`: the mixed models whose response is named by a family."""

from collections.abc import Sequence
from typing import Any, cast

from numpy.typing import ArrayLike

from brjax.core.model import AbstractModel
from brjax.latent.effects import Effects, Groups, Process
from brjax.latent.mixed import Mixed
from brjax.latent.series import Series
from brjax.latent.terms import make_terms
from brjax.models.dispersed import NegativeBinomial
from brjax.models.glm.families import FAMILIES
from brjax.models.glm.model import GLM, family_of


def response_of(family: str, link: str | None) -> AbstractModel:
    """Return the model of a family's response, given its effects."""
    if not isinstance(family, str) or family not in (*FAMILIES, "negbin"):
        raise ValueError(f"`family` must be one of {[*FAMILIES, 'negbin']}, not {family!r}.")
    if family == "negbin":
        if link not in (None, "log"):
            raise ValueError(f"`link` must be one of ['log'] for negbin, not {link!r}.")
        return NegativeBinomial()
    family_of(glm := GLM(family, link)).require_any_predictor("random effects")
    return glm


class _OfFamily(Mixed):
    """A GLM or a negative binomial regression, with normal effects on its linear predictor."""

    @property
    def family(self) -> str:
        return getattr(self.response, "family", "negbin")

    @property
    def link(self) -> str:
        return getattr(self.response, "link", "log")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of formats 1 to 3 hold the family's name, and arrays in another arrangement."""
        if "response" not in state:
            approximation, response = (
                state["approximation"],
                response_of(state["family"], state["link"]),
            )
            nodes = None if approximation == "laplace" else state["_nodes"]
            settings = approximation, nodes, state.get("_draws")
            state = vars(Mixed(response, self._stored_effects(state), *settings))
        vars(self).update(state)

    def _stored_effects(self, state: dict[str, Any]) -> Effects:
        raise NotImplementedError


class GLMM(_OfFamily):
    """A generalised linear mixed model: a `GLM` with the random effects of an `LMM`.

    `y` and `x` are as in `GLM`. The parameters are `"beta"`, the family's `"dispersion"` if it has
    one, and `"random"` as in `LMM`. An estimate with a singular covariance matrix has the status
    `BOUNDARY`.

    Args:
        family: As in `GLM`, like `link`; or `"negbin"`, with the variance μ + dispersion · μ².
        random: As in `LMM`, like `parameterisation`.
        approximation: By default one grouping with up to 3 effects is integrated by adaptive
            quadrature, with as many nodes as bring the estimate within 0.1 standard errors of the
            exact likelihood's. In a nested or crossed design that is done for the largest
            grouping, if Laplace's approximation is not as near, and the others take Laplace's. So
            does a link such as the inverse, under which normal effects reach impossible means.
            `"laplace"` and `"quadrature"` are used as they are. A maximum that is an artefact of
            the approximation has the status `COARSE_GRID`.
        nodes: A fixed number in each dimension. With `"quadrature"`, by default 25, 11 or 7.
        draws: The data sets behind expectations that cannot be summed exactly. By default there
            are as many as keep the Monte Carlo error under 0.05 standard errors, and that of the
            standard errors under 2%. A number that you give is used without that check.
    """

    def __init__(
        self,
        family: str,
        random: Sequence[tuple[ArrayLike, ArrayLike | None]],
        link: str | None = None,
        *,
        approximation: str | None = None,
        nodes: int | None = None,
        parameterisation: str = "covariance",
        draws: int | None = None,
    ) -> None:
        response, terms = response_of(family, link), make_terms(random)
        effects = Groups.of(terms, [0] * len(terms), parameterisation)
        Mixed.__init__(self, response, effects, approximation, nodes, draws)

    @property
    def parameterisation(self) -> str:
        return cast(Groups, self.effects).parameterisation

    def _stored_effects(self, state: dict[str, Any]) -> Effects:
        return Groups.of(state["_terms"], [0] * len(state["_terms"]), state["parameterisation"])


class AR1(_OfFamily):
    """A `GLM` with a stationary normal AR(1) process on its linear predictor.

    `y` and `x` are as in `GLM`. The parameters are the GLM's, `"rho"` (the correlation at a
    distance of 1) and `"var"` (the process's marginal variance). If that is zero, the status is
    `BOUNDARY` and `"rho"` is NaN.

    Args:
        family: As in `GLMM`, like `link`.
        times: Each row's time, in any order and with any gaps, but whole numbers apart.
        series: Each row's series. They are independent, and share the parameters.
        approximation: By default a filter on a grid that follows the process, with as many nodes as
            bring the estimate within 0.1 standard errors of the exact likelihood's. `"quadrature"`
            is a filter on a fixed grid, which is exact to 1e-6 in the log-likelihood, or else the
            status is `COARSE_GRID`. `"laplace"` has that status if its maximum is an artefact.
        nodes: The size of the fixed grid. By default it grows from 64 until it is exact.
        draws: As in `GLMM`.
    """

    def __init__(
        self,
        family: str,
        times: ArrayLike,
        series: ArrayLike | None = None,
        link: str | None = None,
        *,
        approximation: str | None = None,
        nodes: int | None = None,
        draws: int | None = None,
    ) -> None:
        response, effects = response_of(family, link), Process(Series.of(times, series), (0,))
        Mixed.__init__(self, response, effects, approximation, nodes, draws)

    def _stored_effects(self, state: dict[str, Any]) -> Effects:
        return Process(state["_structure"], (0,))
