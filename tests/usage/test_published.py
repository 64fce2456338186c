"""Figures from Lawless, Crowder & Lee, and the Ford files."""

import numpy as np
import pytest
from scipy import special, stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36)
TABLE_1 = {
    (0.0, 1.0): [1, 1, 1, 0.968, 0.827, 0.677],
    (0.0, 1.1): [1, 1, 1, 0.962, 0.806, 0.645],
    (0.5, 1.0): [0.998, 0.918, 0.805, 0.988, 0.923, 0.840],
    (0.5, 1.1): [0.998, 0.910, 0.787, 0.987, 0.915, 0.824],
    (1.0, 1.0): [0.995, 0.829, 0.632, 1, 1, 1],
    (1.0, 1.1): [0.995, 0.811, 0.600, 1, 1, 1],
}
TABLE_3 = wg.usage.UsageProcess(
    scale=94.7,
    growth=0.320,
    beta=0.576,
    phi=10.1,
    usage_rate=stats.lognorm(0.738, scale=np.exp(2.52)),
    reference_rate=12,
)


@pytest.mark.parametrize(("beta", "shape"), TABLE_1)
def test_table_1(truth, beta, shape):
    process = truth(beta=beta, shape=shape, usage_rate=stats.gamma(5.5, scale=2.5))
    t, u = np.array([1, 2, 3]), np.array([12, 24, 36])
    ours = np.append(process.bias_by_age(t, COVER), process.bias_by_usage(u, COVER))
    assert ours == pytest.approx(TABLE_1[beta, shape], abs=5e-4)
    eq_22 = special.gammainc(5.5 + shape * beta, 36 / t / 2.5) / special.gammainc(5.5, 36 / t / 2.5)
    eq_23 = special.gammaincc(5.5 + shape * (beta - 1), u / 7.5) / special.gammaincc(5.5, u / 7.5)
    assert ours == pytest.approx(np.append(eq_22, eq_23), abs=1e-8)


def test_section_6():
    ours = [TABLE_3.expected_claims(wg.Warranty(months=n, usage=n)) for n in (36, 48, 60)]
    assert ours == pytest.approx([0.0365, 0.0565, 0.0825], abs=5e-5)


def test_a_look_alike_has_the_standard_errors_of_table_3(fit_to):
    fleet = TABLE_3.simulate(44_890, COVER, seed=1)
    fit = fit_to(fleet, "2023-06-30", baseline="exponential", reference_rate=12)
    assert fit.bse.tolist() == pytest.approx([5.3, 0.037, 0.096, 0.8, 0.065, 0.019], rel=0.2)
    # Table 3: from μ = 2.5 to 2.7, β falls from 0.616 to 0.307 with errors of 0.038 and 0.040.
    table = fit.sensitivity(mu=[2.5, 2.7], sigma=0.7).to_frame()
    assert table["beta"].diff().iloc[1] == pytest.approx(-0.309, abs=0.02)
    assert table["beta_se"].tolist() == pytest.approx([0.038, 0.040], rel=0.1)
    assert table["expected"].iloc[0] == pytest.approx(table["expected"].iloc[1], rel=0.02)


@pytest.mark.filterwarnings("ignore::warrantyglm.errors.DataWarning")
@pytest.mark.slow
def test_113_ford_reports_cannot_tell(shared):
    data = wg.load(
        shared / "ford_eps_units.csv",
        shared / "ford_eps_field_reports.csv",
        as_of="2014-11-20",
        sales_columns={"sale_date": "WSD", "production_date": "DOB"},
        claims_columns={"claim_date": "REPORT_DATE", "usage": "ODO_MILES"},
    )
    # Taken alone, the first two models would each reject β = 0 and β = 1.
    for options in ({"baseline": "exponential"}, {"frailty": False}, {}):
        with pytest.warns(wg.ModelWarning, match="confounded|without frailty"):
            fit = wg.usage.UsageModel(data, **options).fit()
        assert fit.verdict == "cannot tell"
    assert fit.audit.to_frame()["rows"].sum() == 1967
    check = fit.check_mean().to_frame()
    assert np.interp(3, check["age"], check["observed"]) == pytest.approx(0.00162369, rel=0.02)
    assert np.interp(3, check["age"], check["se"]) == pytest.approx(0.00017367, rel=0.02)
