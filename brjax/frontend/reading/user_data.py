"""Reading columns from pandas, Polars, Arrow or a dict."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from brjax.core.messages.phrases import unknown_name
from brjax.frontend.reading.columns import Column

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame

TableLike: TypeAlias = Union[pd.DataFrame, Mapping[str, ArrayLike], "IntoFrame", "UserData"]
ColumnLike: TypeAlias = str | ArrayLike
"""A column's name, or its values."""


class UserData:
    """Any supported table. Rows go by position; the index only labels predictions."""

    def __init__(self, data: Any) -> None:
        self._replaced: dict[str, pd.Series] = {}
        if isinstance(data, pd.DataFrame):
            keys = np.asarray(data.columns, object).tolist()
            self.names, self.index = list(map(str, keys)), data.index
            simple = keys == self.names and len(set(keys)) == len(keys)
            self._read = lambda at: data[keys[at]] if simple else data.iloc[:, at]
        elif isinstance(data, Mapping):
            values = list(data.values())
            self.names = [str(name) for name in data]
            lengths = {
                name: len(column) if hasattr(column, "__len__") else None
                for name, column in zip(self.names, values, strict=True)
            }
            if len(set(lengths.values())) != 1 or None in lengths.values():
                raise ValueError(f"The columns of `data` must have one length, not {lengths}.")
            indexed = [column for column in values if isinstance(column, pd.Series)]
            self.index = indexed[0].index if indexed else pd.RangeIndex(len(values[0]))
            self._read = lambda position: self.vector(values[position], self.names[position])
        else:
            frame = _as_narwhals(data)
            self._read = lambda position: _from_narwhals(frame[:, position])
            self.names, self.index = frame.columns, pd.RangeIndex(len(frame))

    @staticmethod
    def of(data: TableLike) -> "UserData":
        return data if isinstance(data, UserData) else UserData(data)

    def column(self, name: str) -> Column:
        return Column(name, self.series(name))

    def argument(self, value: ColumnLike, name: str) -> Column:
        """An argument that is a column's name, or a vector."""
        if isinstance(value, str | Column):
            return self.column(value) if isinstance(value, str) else value
        return Column(name, self.vector(value, name))

    def series(self, name: str) -> pd.Series:
        if name not in self.names:
            raise unknown_name("column", name, self.names)
        if self.names.count(name) > 1:
            raise ValueError(f"More than one column is named {name!r}.")
        if name in self._replaced:
            return self._replaced[name]
        return self._read(self.names.index(name))

    def name_of(self, value: ColumnLike, argument: str) -> str:
        """Return the name of an argument's column. A vector becomes a column of this table."""
        if isinstance(value, str):
            return self.column(value).name
        self.names = [*self.names, name := f"<{argument}>"]
        self.replace(name, self.vector(value, argument))
        return name

    def replace(self, name: str, column: pd.Series) -> None:
        """From now on, give these values for the column. The user's data stay as they are."""
        self._replaced[name] = column

    def vector(self, values: Any, name: str) -> pd.Series:
        """Values given beside the table, one for each row."""
        if np.ndim(values) != 1 or len(values) != len(self.index):
            raise ValueError(
                f"{name!r} must hold one value for each of the {len(self.index)} rows."
            )
        if isinstance(values, pd.Series):
            if not values.index.equals(self.index):
                raise ValueError(
                    f"The index of {name!r} differs from that of the data, so its rows could be "
                    "matched in two ways. Align it, or pass a plain array."
                )
            return values.reset_index(drop=True)
        if isinstance(values, list | tuple | range | np.ndarray | pd.api.extensions.ExtensionArray):
            return pd.Series(values)
        import narwhals

        series = narwhals.from_native(values, series_only=True, pass_through=True)
        known = isinstance(series, narwhals.Series)
        return _from_narwhals(series) if known else pd.Series(np.asarray(values))


def _as_narwhals(data: TableLike) -> Any:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            "`data` must be a pandas, Polars or Arrow table or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return frame


def _from_narwhals(series: Any) -> pd.Series:
    import narwhals

    is_time = series.dtype in (narwhals.Date, narwhals.Datetime, narwhals.Duration)
    if (
        series.dtype.is_float()
        or is_time
        or (series.dtype.is_integer() and not series.null_count())
    ):
        return pd.Series(series.to_numpy())
    values = series.to_list()
    if isinstance(series.dtype, narwhals.Enum):
        return pd.Series(pd.Categorical(values, series.dtype.categories, ordered=True))
    if series.implementation.is_pyarrow() and narwhals.is_ordered_categorical(series):
        return pd.Series(series.to_native().to_pandas())
    # Unordered categories come in order of appearance; sorting matches plain text.
    return pd.Series(values, dtype="category" if series.dtype == narwhals.Categorical else object)
