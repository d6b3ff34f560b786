"""What to suggest after a refusal or a failure: only what the model at hand accepts."""

from collections.abc import Callable, Collection
from typing import Any

REMEDIES = ("ml", "mean", "median", "jeffreys", "irbm", "ib", "penalised", "init")
"""Methods' names, and the argument that the formula layer lacks."""


class Refusal(ValueError):
    """A method does not serve a model. `Method` adds those of `instead` that do."""

    def __init__(self, reason: str, *instead: str) -> None:
        super().__init__(reason)
        self.instead = instead

    def with_advice(self, accepted: Collection[str]) -> ValueError:
        names = [name for name in self.instead if name in accepted]
        names = names or [name for name in ("jeffreys", "ml") if name in accepted]
        choices = " or ".join(f"method={name!r}" for name in names)
        return ValueError(f"{self} Use {choices}." if names else str(self))


def only_for(name: str, models: str, *instead: str) -> Refusal:
    """The refusal of a method that belongs to one kind of model."""
    return Refusal(f"method={name!r} is for {models}.", *instead or ("mean",))


def passes(check: Callable[..., Any], *arguments: Any) -> bool:
    try:
        check(*arguments)
    except ValueError:
        return False
    return True


def encode(remedies: Collection[str]) -> int:
    """As bits, so that estimates by different methods have one pytree structure."""
    return sum(2**place for place, name in enumerate(REMEDIES) if name in remedies)


def decode(bits: int) -> list[str]:
    return [name for place, name in enumerate(REMEDIES) if bits >> place & 1]
