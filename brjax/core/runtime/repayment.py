"""Timing a call that runs as steps and kernels, to see when compiling it whole would repay."""

import time

import jax
from jax import Array

from brjax.core.runtime.kernels import Kernels
from brjax.core.runtime.steps import Steps
from brjax.core.runtime.traces import COMPARED
from brjax.numerics.types import PyTree

_WHOLE_OVER_TRACING = 20
"""The time of compiling a batch whole, on all threads, over that of tracing its steps."""


class TimedRuns:
    """Of one call, with one model's kernels."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._first = self._latest = COMPARED.get()
        self._seconds_later, self._seconds_in_all, self._longest = 0.0, 0.0, 0.0

    def is_whole_due(self, steps: Steps) -> bool:
        """Within one call of brjax, that takes far longer."""
        # The longest runs are those that compiled.
        if self._seconds_in_all - 2 * self._longest > _WHOLE_OVER_TRACING * steps.seconds:
            return True
        if COMPARED.get() is not self._latest and self._seconds_later > steps.seconds:
            return True
        self._latest = COMPARED.get()
        return False

    def run(self, steps: Steps, *arguments: Array) -> PyTree:
        began = time.perf_counter()
        found = jax.block_until_ready(steps(self._kernels, *arguments))
        seconds = time.perf_counter() - began
        self._seconds_in_all += seconds
        self._seconds_later += seconds * (self._latest is not self._first)
        self._longest = max(self._longest, seconds)
        return found
