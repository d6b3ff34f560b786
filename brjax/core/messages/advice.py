"""What to suggest after a refusal or a failure: only what the model at hand accepts."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

REMEDIES = ("ml", "mean", "median", "jeffreys", "irbm", "ib", "penalised", "init", "adjusted")
"""Methods' names, the argument that the formula layer lacks, and whether the method is a remedy."""

DEPENDS_ON_STRATA = (
    "simulated at each stratum's fitted parameters, on which the initial estimator's bias depends, "
    "as in a dynamic panel. They stay noisy however many strata there are, so some bias remains "
    "and intervals cover too seldom"
)


class Refusal(ValueError):
    """A method does not serve a model. `on_refusal` adds those of `instead` that do."""

    def __init__(self, reason: str, *instead: str) -> None:
        super().__init__(reason)
        self.instead = instead


@contextmanager
def on_refusal(accepted: Callable[[], Collection[str]]) -> Iterator[None]:
    """End a refusal with the methods to use."""
    try:
        yield
    except Refusal as refusal:
        known = accepted()
        names = [name for name in refusal.instead if name in known]
        names = names or [name for name in ("jeffreys", "ml") if name in known]
        choices = " or ".join(f"method={name!r}" for name in names)
        raise ValueError(f"{refusal} Use {choices}." if names else str(refusal)) from None


def only_for(name: str, models: str, *instead: str) -> Refusal:
    """The refusal of a method that belongs to one kind of model."""
    return Refusal(f"method={name!r} is for {models}.", *instead or ("mean",))


def passes(check: Callable[..., object], *arguments: object) -> bool:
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
