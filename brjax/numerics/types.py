"""Names for the kinds of value that pass between the parts of brjax."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import Array

PyTree: TypeAlias = Any
"""An array, or dicts, lists and tuples of arrays. A type checker cannot follow their structure."""
Key: TypeAlias = Array | int
"""A random key of JAX's, or a seed."""
Scalar: TypeAlias = Array | float
"""A number that may be traced."""
AnyArray: TypeAlias = Array | np.ndarray
"""On a device or on the host."""
Eta: TypeAlias = Array | tuple[Array, ...]
"""One unit's predictors."""
Keys: TypeAlias = str | int | Sequence[str | int]
"""Parameters, by name or by flat index."""
