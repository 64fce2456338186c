"""The sections of a report, in the order in which a manager asks for them."""

from warrantyglm.reporting.sections.by_age import BY_AGE
from warrantyglm.reporting.sections.early_warning import EARLY_WARNING
from warrantyglm.reporting.sections.future import FUTURE
from warrantyglm.reporting.sections.inputs import INPUTS
from warrantyglm.reporting.sections.models import FURTHER, REGRESSION
from warrantyglm.reporting.sections.periods import DELAY, PERIODS

SECTIONS = [BY_AGE, PERIODS, DELAY, REGRESSION, FURTHER, EARLY_WARNING, FUTURE, INPUTS]
