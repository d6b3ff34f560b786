"""Where the classes that releases' pickles name are now.

The states of results and studies have their own versions, in `frontend/saved.py` and
`studies/checkpoint.py`.
"""

import importlib
import re
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType

_MOVED = {
    r"brjax\.(methods|models)\._([a-z_.]+)": r"brjax.\1.\2",
    r"brjax\.core\.(estimate|summary)": r"brjax.core.estimates.\1",
    r"brjax\.core\.bounds": "brjax.core.geometry.bounds",
    r"brjax\.core\.(errors|advice|mistakes)": r"brjax.core.messages.\1",
    r"brjax\.core\.distributions": "brjax.core.model",
    r"brjax\.latent\.layout": "brjax.models.gaussian.layout",
}
_RENAMED = {("brjax.core.distributions", "_Methods"): "brjax.core.offered:Functions"}


def _present_name(old: str) -> str | None:
    return next(
        (m.expand(new) for name, new in _MOVED.items() if (m := re.fullmatch(name, old))), None
    )


class _MovedModules(MetaPathFinder, Loader):
    """Python asks it last, so only about a module that does not exist."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if _present_name(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        present = importlib.import_module(str(_present_name(module.__name__)))

        def find(name: str) -> object:
            renamed = _RENAMED.get((module.__name__, name))
            return resolve_name(renamed) if renamed else getattr(present, name)

        # An empty path brings the question of a moved package's modules here too.
        vars(module).update(__getattr__=find, __path__=[])


def install() -> None:
    sys.meta_path.append(_MovedModules())
