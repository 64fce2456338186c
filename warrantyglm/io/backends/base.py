"""The few operations that screening needs of an engine, and the engine that runs in memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NoReturn, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray

Frame = Any  # a narwhals DataFrame or LazyFrame; the code that takes one must suit both
Recoding = Callable[[FloatArray], Any]
PairRecoding = Callable[[FloatArray, FloatArray], Any]
# A column and how to summarise it. All but "len" pass over missing values.
Summary = tuple[str, Literal["len", "count", "sum", "min", "max"]]
Summaries = Mapping[str, Summary]


class Engine:
    """Where rows are kept and counted. This one is pandas; its subclasses work out of memory."""

    name = "pandas"
    in_memory = True

    def scoped(self) -> Self:
        """This engine, keeping what it holds from now on only for as long as it is itself kept."""
        return self

    def lift(self, table: pd.DataFrame) -> Frame:
        """Put a small table beside the data, to be joined to them."""
        return nw.from_native(table)

    def hold(self, frame: Frame) -> Frame:
        """Compute a frame once, because several queries will read it."""
        return frame

    def fetch(
        self, frame: Frame, columns: Sequence[str] | None = None, where: nw.Expr | None = None
    ) -> pd.DataFrame:
        """Bring back some columns of the rows for which `where` holds, in the order of the file."""
        return pd.DataFrame(_columns(frame, columns or frame.columns, where), copy=where is None)

    def totals(
        self, frame: Frame, by: Sequence[str], summaries: Summaries, where: nw.Expr | None = None
    ) -> pd.DataFrame:
        """Summarise each combination of the `by` columns; missing is a value like any other."""
        columns = _columns(frame, [*by, *(name for name, _ in summaries.values())], where)
        group, example = _groups([columns[name] for name in by])
        result = {name: columns[name].take(example) for name in by}
        for into, (name, how) in summaries.items():
            result[into] = _summarise(np.asarray(columns[name]), how, group, len(example))
        return pd.DataFrame(result, copy=False)

    def repeats(self, frame: Frame, column: str) -> Frame | None:
        """A table of the values, other than null, that stand twice. None if there are none."""
        values = frame.to_native()[column]
        if values.dtype == np.int64 and (np.diff(values.to_numpy()) > 0).all():
            return None
        twice = values[values.duplicated()].dropna().unique()
        return self.lift(pd.DataFrame({column: twice})) if len(twice) else None

    def assign(self, frame: Frame, columns: Mapping[str, nw.Expr | float]) -> Frame:
        """Add or replace columns. A plain number or truth value fills its column."""
        native = frame.to_native()
        rules = {name: rule for name, rule in columns.items() if isinstance(rule, nw.Expr)}
        made = frame.select(**rules).to_native() if rules else {}
        return with_columns(
            native,
            {
                name: as_array(made[name]) if name in rules else np.full(len(native), rule)
                for name, rule in columns.items()
            },
        )

    def pick(self, frame: Frame, columns: Mapping[str, str], where: nw.Expr | None = None) -> Frame:
        """Some columns, as new name: old name, of the rows for which `where` holds."""
        chosen = _columns(frame, list(columns.values()), where)
        return self.lift(
            pd.DataFrame({new: chosen[old] for new, old in columns.items()}, copy=False)
        )

    def first_true(self, frame: Frame, into: str, cases: Sequence[tuple[int, nw.Expr]]) -> Frame:
        """Add the code of the first case that holds, else 0. A code already in `into` stands."""
        native = frame.to_native()
        codes = np.zeros(len(native), np.int8)
        for (code, _), holds in zip(cases[::-1], _masks(frame, cases)[::-1], strict=True):
            codes[holds] = code
        if into in native:
            codes = np.where(native[into].to_numpy() != 0, native[into].to_numpy(), codes)
        return with_columns(native, {into: codes})

    def look_up(self, frame: Frame, table: Frame, on: str) -> Frame:
        """Add the columns of `table`, in which no value of `on` other than null stands twice."""
        native, table = frame.to_native(), table.to_native()
        places = _places(native[on], table[on])
        looked_up = {
            name: pd.api.extensions.take(as_array(table[name]), places, allow_fill=True)
            for name in table.columns
            if name != on
        }
        return with_columns(native, looked_up)

    def distinct(self, frame: Frame, column: str, where: nw.Expr | None = None) -> FloatArray:
        """The values of a numeric column, other than null, in order."""
        values = self.totals(frame, [column], {"rows": (column, "len")}, where)[column]
        return np.sort(values.dropna().to_numpy(float))

    def recode(
        self, frame: Frame, column: str, into: str, rule: Recoding, among: Any = None
    ) -> Frame:
        """Apply a numpy function to a column's few distinct values.

        `among`, if known, lists the values that matter, and may save a pass over the rows.
        """
        native = frame.to_native()
        codes, distinct = pd.factorize(native[column].to_numpy(float, na_value=np.nan))
        return with_columns(native, {into: np.append(rule(distinct), np.nan)[codes]})

    def recode_pairs(
        self, frame: Frame, columns: tuple[str, str], into: str, rule: PairRecoding
    ) -> Frame:
        """`recode` for a function of two columns. The result is null where either is."""
        native = frame.to_native()
        keys = [native[name].to_numpy(float, na_value=np.nan) for name in columns]
        group, example = _groups(keys)
        first, second = (key[example] for key in keys)
        known, answers = ~np.isnan(first + second), np.full(len(example), np.nan)
        answers[known] = rule(first[known], second[known])
        return with_columns(native, {into: answers[group]})


class Detached:
    """What pickling leaves of an engine and its frames, whose rows cannot travel."""

    in_memory = False

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *_: Any) -> NoReturn:
        raise DataError(
            f"These data were held by {self.name}, and their rows were not pickled with them. "
            "Load them again."
        )

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or attribute == "name":
            raise AttributeError(attribute)
        self()


def as_array(column: pd.Series) -> Any:
    """The NumPy or extension array under a column, not copied."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def with_columns(native: pd.DataFrame, columns: Mapping[str, Any]) -> Frame:
    """A frame in memory with these arrays added. Nothing is copied."""
    kept = {name: as_array(column) for name, column in native.items()}
    return nw.from_native(pd.DataFrame(kept | dict(columns), copy=False))


def _masks(frame: Frame, cases: Sequence[tuple[int, nw.Expr]]) -> list[BoolArray]:
    tests = frame.select(**{str(i): test for i, (_, test) in enumerate(cases)}).to_native()
    return [
        test.to_numpy() if test.dtype == bool else test.to_numpy(bool, na_value=False)
        for _, test in tests.items()
    ]


def _columns(frame: Frame, names: Sequence[str], where: nw.Expr | None) -> dict[str, Any]:
    native = frame.to_native()
    columns = {name: as_array(native[name]) for name in names}
    if where is None:
        return columns
    chosen = _masks(frame, [(1, where)])[0]
    return {name: values[chosen] for name, values in columns.items()}


def _groups(keys: list[Any]) -> tuple[IntArray, IntArray]:
    """Each row's group, and a row of each group."""
    group, size = np.zeros(len(keys[0]), np.int64), 1
    for key in keys:
        codes, levels = pd.factorize(key)
        group, size = group * (len(levels) + 1) + (codes + 1), size * (len(levels) + 1)
        if size > len(group):
            group, used = pd.factorize(group)
            size = len(used)
    example = np.full(size, -1)
    example[group] = np.arange(len(group))
    return (np.cumsum(example >= 0) - 1)[group], example[example >= 0]


def _summarise(values: np.ndarray, how: str, group: IntArray, size: int) -> np.ndarray:
    if how != "len" and (missing := np.isnan(values)).any():
        values, group = values[~missing], group[~missing]
    if how in ("len", "count"):
        return np.bincount(group, minlength=size)
    if how == "sum":
        return np.bincount(group, values, size).astype(float)
    result = np.full(size, np.nan)
    result[group] = values
    (np.minimum if how == "min" else np.maximum).at(result, group, values.astype(float, copy=False))
    return result


def _places(sought: pd.Series, keys: pd.Series) -> IntArray:
    """Where each value stands among the keys; -1 if it is missing or is not there."""
    if keys.dtype == np.int64 and sought.dtype in (np.int64, float) and len(keys):
        low, high = int(keys.min()), int(keys.max())
        if high - low < 4 * len(keys):  # serial numbers need no hashing
            place = np.full(high - low + 2, -1)
            place[keys.to_numpy() - low] = np.arange(len(keys))
            values = sought.to_numpy()
            within = np.where((values >= low) & (values <= high), values - low, -1)
            if (within == (whole := within.astype(np.int64, copy=False))).all():
                return place[whole]
    wanted, known = (pa.array(column.array, from_pandas=True) for column in (sought, keys))
    if wanted.type != known.type and pa.types.is_floating(wanted.type):
        known = known.cast(wanted.type)
    places = pc.index_in(wanted, known, skip_nulls=True).fill_null(-1)
    return np.asarray(places)
