"""How a formula function whose formulas may have random terms chooses its model."""

from collections.abc import Mapping
from typing import Any, TypeVar

from brjax.core.messages.phrases import check_choice
from brjax.frontend.reading.mixed_formula import has_random_terms
from brjax.frontend.results.result import Result
from brjax.latent.accuracy import APPROXIMATIONS

R = TypeVar("R", bound=Result)


def choose(
    plain: type[R],
    mixed: type[R],
    formulas: Mapping[str, str | None],
    approximation: str | None,
    nodes: int | None,
    parameterisation: str,
    draws: int | None,
) -> tuple[type[R], dict[str, Any]]:
    """Return the class of the result, and the options of any random terms."""
    options = {"approximation": approximation, "nodes": nodes, "draws": draws}
    if any(map(has_random_terms, formulas.values())):
        if approximation is not None:
            check_choice("approximation", approximation, APPROXIMATIONS)
        return mixed, options | {"parameterisation": parameterisation}
    given = [name for name, value in options.items() if value is not None]
    for name in given + ["parameterisation"] * (parameterisation != "covariance"):
        raise ValueError(f"`{name}` is for random terms such as (1 | group), and there are none.")
    return plain, {}
