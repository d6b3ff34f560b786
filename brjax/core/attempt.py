"""What the plan asks of one attempt at a fit. It holds for every solve inside that fit."""

from typing import NamedTuple

from jax import Array


class Attempt(NamedTuple):
    rescues: bool = False
    """Whether to go on after a failure."""
    is_preliminary: bool = False
    """Whether only the estimate is used, as of an initial estimator."""
    may_interrupt: Array | None = None
    """Whether a slow fit in a batch may stop, to be solved later. See `numerics/gathering.py`."""
    spare_start: Array | None = None
    """For a second try, if a method has left the model's start for one that may serve worse."""

    @property
    def handles_failures(self) -> bool:
        return self.rescues and not self.is_preliminary
