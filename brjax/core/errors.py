"""What the formula layer and studies raise."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class BrjaxWarning(UserWarning):
    """A result stands, with a caveat: dropped rows, separation, failed replicates."""


class FitError(ValueError):
    """The method has no estimate for these data. The message gives the cause and the remedy."""


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BrjaxWarning, stacklevel=level)
