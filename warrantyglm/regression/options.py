"""The arguments of `GLM.fit`, checked against each other and against the data."""

from dataclasses import dataclass
from typing import Literal

from warrantyglm.errors import OptionError
from warrantyglm.regression.solver.marginal import Criterion
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.validation import check_option, check_type
from warrantyglm.variance.components import Dispersion, Variance, choose_variance

Engine = Literal["native", "statsmodels"]
Family = Literal["poisson", "negative_binomial"]


@dataclass(frozen=True)
class FitOptions:
    """All but `rough` are as the user gave them."""

    variance: Variance | None = None
    dispersion: Dispersion | None = None
    engine: Engine = "native"
    method: Criterion = "reml"
    family: Family = "poisson"
    cluster: str | None = None
    rough: bool = False  # the variances are wanted to a small part of their error, and no closer

    def __post_init__(self) -> None:
        check_option("engine", self.engine, Engine)
        check_option("method", self.method, Criterion)
        check_option("family", self.family, Family)
        check_type("cluster=", self.cluster, str | None, "the name of a column of the units")
        if self.cluster is not None and self.variance not in (None, "cohort"):
            raise OptionError("cluster= chooses the variance. Leave out variance=.")
        if self.family != "poisson" and (self.variance == "quasi" or self.dispersion):
            raise OptionError("θ takes the place of a dispersion. Leave out quasi and dispersion=.")

    @property
    def by_default(self) -> bool:
        """Whether the choice of variance is left to the data."""
        return self.variance is None and self.dispersion is None and self.cluster is None

    def chosen(self, model: LogLinearModel) -> tuple[Variance, Dispersion]:
        """The variance and the estimator of dispersion, checked and with their defaults."""
        variance, dispersion, observed = self.variance, self.dispersion, model.observed
        if self.engine != "native" and (model.penalty or self.family != "poisson"):
            raise OptionError('engine="statsmodels" fits only Poisson models without penalties.')
        if model.penalty and (self.cluster is not None or variance == "cohort"):
            raise OptionError(
                "A sandwich by cluster cannot be had beside penalised terms. Leave it out, and add "
                f"(1|{self.cluster or 'sale'}) to the formula."
            )
        ids, periods = observed.unit is not None, int(observed.sale.max()) + 1
        if observed.table is None:
            if not ids and (variance in ("robust", "mixed") or dispersion == "unit"):
                raise OptionError(
                    "That variance needs to know which rows belong to one unit. Pass unit= to "
                    "glm, or fit a table from wg.tabulate or wg.ClaimTable.from_counts."
                )
            if variance == "cohort" and not self.cluster and "sale" not in observed.columns:
                raise OptionError('variance="cohort" needs the sale period in a column "sale".')
        if self.cluster is not None:
            return "cohort", choose_variance(None, dispersion, unit_ids=ids, sale_periods=0)[1]
        return choose_variance(variance, dispersion, unit_ids=ids, sale_periods=periods)
