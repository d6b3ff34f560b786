"""Small published data sets, with their sources."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load", "names"]

_SOURCES = {
    "alligators": "Agresti (2002), Categorical Data Analysis",
    "carrots": "Phelps (1982), in McCullagh and Nelder (1989)",
    "clotting": "Hurn, Barker and Magath (1945), in McCullagh and Nelder (1989)",
    "crying_babies": "Gordon and Foss (1966), in Cox (1970), Analysis of Binary Data",
    "culcita": "McKeon, Stier, McIlroy and Bolker (2012), Oecologia 169",
    "dental": "Potthoff and Roy (1964), Biometrika 51",
    "dyestuff2": "Box and Tiao (1973)",
    "endometrial": "Heinze and Schemper (2002), Statistics in Medicine 21",
    "gasoline": "Prater (1956)",
    "lizards": "Schoener (1970), Ecology 51",
    "mroz": "Mroz (1987), Econometrica 55; Panel Study of Income Dynamics",
    "multicenter_trial": "Beitler and Landis (1985), Biometrics 41",
    "pastes": "Davies and Goldsmith (1972)",
    "polio": "Zeger (1988), Biometrika 75",
    "salmonella": "Margolin, Kaplan and Zeiger (1981), PNAS 78",
    "ships": "McCullagh and Nelder (1989)",
    "teacher_expectancy": "Raudenbush (1984), Journal of Educational Psychology 76",
    "veteran_lung": "Prentice (1973), Biometrika 60",
}


def names() -> list[str]:
    """The data sets that `load` knows."""
    return list(_SOURCES)


def load(name: str) -> "pd.DataFrame":
    """A data set as a pandas frame, with its credit in `frame.attrs["source"]`."""
    import pandas as pd

    if name not in _SOURCES:
        raise ValueError(f"There is no data set {name!r}. Choose from {names()}.")
    with (files(__name__) / "data" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["source"] = _SOURCES[name]
    return frame
