"""The built-in models of the array layer."""

from brjax.models._glm.model import GLM

__all__ = ["GLM"]
