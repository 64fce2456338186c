"""A formula, checked against the table or frame that it will be fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from warrantyglm.errors import ModelError, OptionError, quietly
from warrantyglm.formula.design import (
    columns_used,
    offsets_of,
    penalised_columns,
    split_formula,
    term_factors,
)
from warrantyglm.regression.solver.frame_cells import FrameCells
from warrantyglm.regression.solver.observations import Observations, TableCells
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.variables import Variables
from warrantyglm.tables.table import ClaimTable


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A checked formula on its data."""

    formula: str
    model: LogLinearModel
    context: Mapping[str, Any]
    exposure: str | None  # the column that `predict` looks for

    @classmethod
    def on(
        cls, formula: str, observed: Observations, context: Mapping[str, Any], exposure: str | None
    ) -> Self:
        """Learn the formula's levels and knots."""
        model = LogLinearModel.learn(formula, observed, observed.columns, context)
        response, terms = split_formula(formula)
        if model.design.offsets and observed.table is not None:
            raise ModelError(
                "A table's offset is the logarithm of its exposure. Leave out offset(), or fit "
                "table.to_frame()."
            )
        exposure = exposure if observed.table is None else "exposure"
        return cls(f"{response or 'claims'} ~ {terms}", model, context, exposure)

    def with_formula(self, formula: str) -> Self:
        """Another formula on the same data."""
        return self.on(formula, self.model.observed, self.context, self.exposure)

    def with_table(self, table: ClaimTable) -> Self:
        """The same formula on another table."""
        before = self.model.observed
        joined = before.variables.covariates if isinstance(before, TableCells) else None
        observed = observations(self.formula, table, None, None, joined, self.context)
        return self.on(self.formula, observed, self.context, None)


def observations(
    formula: str,
    data: ClaimTable | pd.DataFrame,
    exposure: str | None,
    unit: str | None,
    calendar_covariates: pd.DataFrame | None,
    context: Mapping[str, Any],
) -> Observations:
    """The cells of a table or the rows of a frame, once the arguments of `glm` are checked."""
    response, _ = split_formula(formula)
    observed: Observations
    if isinstance(data, ClaimTable):
        if exposure not in (None, "exposure") or unit is not None:
            raise OptionError(
                "A table knows its own exposure and units. Leave out exposure=, unit=."
            )
        if response not in ("", "claims"):
            fix = " For the cost of a claim, use wg.severity." * (response == "cost")
            raise ModelError(f'The response for a table is "claims", not "{response}".{fix}')
        if data.data is not None:
            data = finer(data, penalised_columns(formula, data.data.covariates, context))
        observed = TableCells(Variables(data, calendar_covariates), ())
        _check_tabulated(formula, observed.variables, context)
    elif isinstance(data, pd.DataFrame):
        if calendar_covariates is not None:
            raise OptionError("calendar_covariates needs a table. Join them to the frame yourself.")
        offsets = offsets_of(formula, data, context)
        if exposure is None and "exposure" in data and not offsets:
            raise OptionError(
                'The frame has an "exposure" column. Pass exposure="exposure", or drop it.'
            )
        observed = FrameCells.of(
            data, _response(response or "claims", data), exposure, unit, offsets
        )
    else:
        raise OptionError(
            f"glm takes the result of wg.tabulate or a pandas frame, not a {type(data).__name__}."
        )
    return observed


def finer(table: ClaimTable, columns: Sequence[str]) -> ClaimTable:
    """The table with these columns of the units kept apart as well."""
    if not (lacking := [name for name in columns if name not in table.cohorts]):
        return table
    with quietly():
        return table.retabulate(by=[*table.by, *lacking], delay=table.delay)


def _response(text: str, frame: pd.DataFrame) -> str:
    used = columns_used(text, frame.columns)
    if (
        len(used) != 1
        or [len(term) for term in term_factors(text)] != [1]
        or (text != used[0] and not text.startswith("Q("))
    ):
        raise ModelError(f'The response must be one column of counts, not "{text}".')
    return used[0]


def _check_tabulated(formula: str, offered: Variables, context: Mapping[str, Any]) -> None:
    """Say so when the formula names a covariate that the table has pooled away."""
    data = offered.table.data
    if data is None:
        return
    others = [*data.covariates, *data.claim_attributes]
    known = [*offered.names, *(name for name in others if name not in context)]
    for name in columns_used(formula, known, context):
        if name not in offered.names:
            raise ModelError(f'The table is not by "{name}". Add it to tabulate(by=...).')
