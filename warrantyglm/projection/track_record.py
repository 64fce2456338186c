"""Whether a table's own past contradicts the model that is about to be carried forward."""

import numpy as np

from warrantyglm.errors import ModelWarning, Note, warn
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.projection.rate_model import Cells, RateModel

_CLEAR, _MATERIAL = 3.3, 0.05  # the least misfit worth a warning: in SEs, and as a share
_RECENT = 6  # the latest periods are this fraction of the history


def check_track_record(model: RateModel, ahead: FloatArray, cells: Cells) -> list[str]:
    """Compare claims with the fit in the latest periods, and in the cohorts still to claim."""
    seen, table = model.observed, model.table
    if not ahead.any() or table.timeline.last_calendar < _RECENT:
        return []
    sale, units = (table.cohorts[name].to_numpy() for name in ("sale", "units"))
    size, mean = int(sale.max()) + 1, seen.mean
    coming = sum_by(sale[cells.cohort], ahead, size)
    past = sum_by(sale[seen.cells.cohort], mean, size)
    last = table.timeline.last_calendar
    weights = {
        "the latest periods have had": 1.0 * (seen.cells.calendar > last - max(last // _RECENT, 1)),
        "the units that will claim next have had": divide(coming, coming + past)[
            sale[seen.cells.cohort]
        ],
    }
    frailty = max(components.frailty for components in model.components) or 1.0
    for subject, weight in weights.items():
        expected, claims = float(weight @ mean), float(weight @ seen.counts)
        of_cohort = sum_by(seen.cells.cohort, weight * mean, len(units))
        variance = weight**2 @ mean + frailty * np.sum(divide(of_cohort**2, units))
        if table.exposure.given is not None:
            variance = weight**2 @ mean * max(model.components[0].dispersion, 1)
        if abs(claims - expected) > max(_CLEAR * np.sqrt(variance), _MATERIAL * expected) > 0:
            text = (
                f"The table's own past contradicts this model: {subject} "
                f"{claims / expected:.2f} times the claims that it fits. Pass the table itself, "
                "for the default model, and compare the two with backtest."
            )
            return [warn(Note(text, "contradicted"), ModelWarning)]
    return []
