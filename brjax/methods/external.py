"""An estimator that is not written in JAX."""

from collections.abc import Callable
from typing import ClassVar

from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.numerics.types import PyTree


class External(Method):
    """Any Python function, such as another package's fit, as a method of `brjax.study`.

    It is called for one data set after another, in the caller's thread. An exception, or an
    estimate that is not finite, is a failed fit.

    Attributes:
        function: `(y, x) -> (params, se)`, of NumPy arrays. Each of the two is shaped like `truth`,
            or is flat in the order of the study's table. `se` may be None.
    """

    name: ClassVar[str] = "external"
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("`External` takes a function (y, x) -> (params, se).")

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        raise ValueError("`External` is for `brjax.study`. For one fit, call its function.")
