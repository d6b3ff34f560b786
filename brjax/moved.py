"""Modules under their former names, by which pickles of models and methods refer to them."""

import sys

_FOLDERS = ("brjax.methods.", "brjax.models.")


def register_former_names() -> None:
    """Release 1 began the names in these two folders with an underscore."""
    for name, module in list(sys.modules.items()):
        for folder in filter(name.startswith, _FOLDERS):
            sys.modules.setdefault(f"{folder}_{name.removeprefix(folder)}", module)
