"""Compare the output of every public call with that of another commit.

    python tests/project/outputs.py 18e5f6f

Use it after a change that should move no number and no word. It lists each table, heading, warning,
picture and command that differs. The other commit's outputs are kept under build/.
"""

import contextlib
import hashlib
import inspect
import io
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

ROOT = Path(__file__).resolve().parents[2]
AS_OF = "2024-03-20"
VARIANCES = (None, "poisson", "quasi", "mixed", "cohort")


def fleets(wg):
    """The same simulated units with full records, and with less and less of them."""
    fleet = wg.simulate_fleet(
        2500,
        rate=0.7,
        frailty=0.8,
        warranty=wg.Warranty(months=12, usage=15_000),
        sales_delay=stats.expon(scale=20),
        covariates={"plant": ["A", "B"]},
        report_delay=stats.expon(scale=9),
        cost=stats.expon(scale=100),
        usage_rate=stats.lognorm(0.5, scale=10_000),
        types={"fan": 0.6, "pump": 0.4},
    )
    sales, claims, terms = fleet.sales, fleet.claims, {"as_of": AS_OF, "warranty": fleet.warranty}

    def by_month(frame):
        dates = frame.select_dtypes("datetime")
        return frame.assign(**{name: dates[name].dt.strftime("%Y-%m") for name in dates})

    joined = claims.merge(sales[["unit_id", "sale_date", "plant"]]).drop(columns="unit_id")
    totals = sales.groupby(["sale_date", "plant"], observed=True).size().reset_index(name="units")
    claimed = sales["unit_id"].isin(claims["unit_id"])
    hidden = sales.assign(sale_date=sales["sale_date"].where(claimed))
    return fleet, {
        "days": fleet.load(AS_OF),
        "months": wg.load(by_month(sales), by_month(claims), **terms),
        "no ids": wg.load(totals, joined, **terms),
        "undated": wg.load(hidden, claims, undated="unknown", **terms),
    }


def of_tables(wg, name, data):
    sales = wg.sales_delay.estimate_sales(data) if name == "undated" else None
    table = wg.tabulate(data, by=["plant", "type"], sales=sales)
    yield "data", lambda: data
    yield "audit", lambda: data.audit
    yield "table", lambda: table
    yield "chart", table.to_nevada
    yield "delay", lambda: table.delay
    yield "nowcast", table.delay.nowcast
    yield "stability", table.delay.stability
    yield "per thousand", lambda: wg.claims_per_thousand(table, by="plant")
    yield "monitor", lambda: wg.monitor(table)
    yield "monitor, baseline", lambda: wg.monitor(table, by=[], baseline=0.03)
    yield "severity", lambda: wg.severity(table, "cost ~ plant + age")
    yield "severity test", lambda: wg.severity(table, "cost ~ plant").test("plant")
    yield "cost classes", lambda: wg.cost_rates(table, classes=[100]).by_class
    yield "cost forecast", lambda: wg.forecast(wg.cost_rates(table), 3)
    yield "periods", lambda: wg.compare_periods(table, "sale")
    for variance in VARIANCES:
        rates = wg.claim_rates(table, variance, by="plant")
        fit = wg.glm("claims ~ C(age) + plant + type", table).fit(variance)
        for kind, model in (("rates", rates), ("glm", fit)):
            label = f"{kind}, {variance}"
            yield label, lambda model=model: model
            yield f"{label}, moments", lambda m=model: pd.Series(np.r_[m.frailty, m.dispersion])
            yield f"{label}, forecast", lambda m=model: wg.forecast(m, 4, [50, 60])
        yield f"tests, {variance}", fit.tests
    for dispersion in ("pearson", "ratio", "unit"):
        for variance in ("quasi", "mixed"):
            options = (variance, dispersion)
            yield f"rates, {options}", lambda o=options: wg.claim_rates(table, *o)
            yield f"glm, {options}", lambda o=options: wg.glm("claims ~ age", table).fit(*o)
    rates = wg.claim_rates(table, by="plant", bins=2)
    yield "difference", lambda: rates.difference("A", "B")
    yield "finite population", rates.finite_population
    yield "failure rates", lambda: rates.failure_rates(0.8)
    yield "rate residuals", rates.residuals
    yield "reserve", lambda: wg.reserve(rates, "cost ~ plant", inflation=0.03, discount=0.05)
    yield "backtest", lambda: wg.backtest(table, ["claims ~ age"], as_of=["2023-11-30"], horizon=2)
    shapes = [{"clock": "elapsed"}, {"period": "quarter", "exact_age": True}, {"period": "day"}]
    for options in shapes[: 2 if name in ("months", "undated") else 3]:
        other = table.retabulate(by="plant", **options)
        fit = wg.glm("claims ~ log(mid_age) + plant + calendar", other).fit()
        yield f"rates, {options}", lambda other=other: wg.claim_rates(other, by="plant")
        yield f"glm, {options}", lambda fit=fit: fit
        yield f"forecast, {options}", lambda fit=fit: wg.forecast(fit, 2)
        yield f"monitor, {options}", lambda other=other: wg.monitor(other)
    if name == "no ids":
        return
    life = wg.survival.first_claims(data, "month", by="plant")
    yield "first claims", lambda: life
    yield "weibull", lambda: life.fit("weibull", formula="plant")
    yield "life forecast", lambda: wg.forecast(life.fit("weibull"), 3, [10, 10, 10, 10])
    if name in ("days", "months"):
        usage = wg.usage.UsageModel(data, formula="plant").fit()
        yield "usage", lambda: usage
        yield "usage forecast", lambda: wg.forecast(usage, 3, [100, 100, 100, 100])
        yield "usage reserve", lambda: wg.reserve(usage, 100.0, discount=0.04)


def members(name, result, *calls):
    for call in calls:
        member, *given = (call,) if isinstance(call, str) else call

        def make(member=member, given=given):
            found = getattr(result, member)
            return found(*given) if inspect.ismethod(found) else found

        yield f"{name}.{call}", make


def of_models(wg, fleet, data):
    survival, delay, days = wg.survival, wg.sales_delay, data["days"]
    table = wg.tabulate(days, by="plant")
    fit = wg.glm("claims ~ C(age) + plant + calendar", table).fit()
    yield from members(
        "fit", fit, "summary", "cov_params", "conf_int", "pvalues", "tvalues", "rate_ratios",
        "anova", "qaic", "llf", "fittedvalues", "residuals", "calendar_effect", "test_age",
        "test_calendar", ("curves", "plant"), ("test_proportional", "plant"),
        ("test", "plant", "score"), ("test", "plant", "f"),
    )  # fmt: skip
    yield "statsmodels", lambda: fit.to_statsmodels().bse
    yield "compare", lambda: fit.compare(wg.glm("claims ~ age", table).fit())
    cells = table.to_frame()
    of_frame = wg.glm("claims ~ bs(age, df=4) + plant", cells, exposure="exposure").fit()
    yield from members("frame", of_frame, "summary", "tests", "residuals", "test_age", "curves")
    triangle = wg.ClaimTable.from_counts(cells, exposure="exposure", by="plant", cost="cost")
    ladder = wg.glm("claims ~ C(age) + C(sale)", triangle).fit()
    yield "triangle", lambda: wg.reserve(ladder, periods_per_year=12)
    yield "triangle backtest", lambda: wg.backtest(triangle)
    yield "triangle monitor", lambda: wg.monitor(triangle)
    yield "nevada", lambda: wg.read_nevada(wg.tabulate(days).to_nevada())
    periods = wg.compare_periods(days, "production_quarter")
    yield "change", lambda: periods.change
    yield "catalogue", wg.named_models
    for name in wg.named_models()["name"]:
        group = "plant" if "group" in wg.named_model(name).by else None
        yield name, lambda n=name, g=group: wg.named_model(n).run(days, group=g)
    young = wg.claim_rates(table.at("2023-08-31"))
    for tail in ("flat", "power", wg.claim_rates(table)):
        yield f"tail {tail!s:.5}", lambda tail=tail: wg.forecast(young, tail=tail)
    reserve = wg.reserve(fit, discount=0.03)
    views = ("by_sale", "by_part", "by_group", "cash_flow", "sources", "assumptions")
    yield from members("reserve", reserve, *views, "within_year", ("quantile", 0.99))
    yield "movement", lambda: wg.reserve_movement(wg.reserve(young, discount=0.03), reserve)

    life = survival.first_claims(days, "month", by="plant")
    fitters = [survival.DefectMixtureFitter(2), survival.LimitedFailureFitter()]
    for fitter in (*fitters, survival.ProductLimitFitter()):
        yield type(fitter).__name__, lambda fitter=fitter: life.fit(fitter)
    yield "cox", lambda: life.fit(survival.ProportionalHazardsFitter(), formula="plant")
    yield from members(
        "weibull", life.fit("weibull"), "variance_matrix_", "confidence_intervals", "b_life",
        ("failure_probability", 6), "life_table", "compare", "residuals", ("simulate", 5),
    )  # fmt: skip
    times = np.arange(1.0, 41)
    yield "independence", lambda: survival.quasi_independence_test(times, entry=times % 7 / 8)
    usage = wg.usage.UsageModel(days, claim_type="fan").fit()
    yield from members(
        "usage", usage, "cov_params", "conf_int", ("test_beta", 1), "expected_claims", "audit",
        "claim_probabilities", "compare_limits", "compare_types", "by_age", "by_usage",
        "check_residuals", "check_mean", "check_counts", "sensitivity",
    )  # fmt: skip
    totals = {"sales": [900, 500, *[0] * 8], "returns": [9, 15, 14, 12, 15, 11, 13, 12, 9, 12]}
    returns = delay.fit_returns(**totals, model=2, cover=14)
    yield from members("returns", returns, "to_frame", "bse", "cov_params", "predict")
    yield "returns forecast", lambda: wg.forecast(returns, future_sales=[100])
    yield "returns compared", lambda: delay.compare_returns(**totals, periods=8)
    yield "sales delay", lambda: delay.estimate_delay(data["undated"])
    yield "sales", lambda: delay.estimate_sales(data["undated"])
    vague = wg.tabulate(days, sales=delay.uncertain_sales(total=0.05))
    yield "uncertain sales", lambda: wg.claim_rates(vague)
    yield "sales sensitivity", lambda: delay.sales_sensitivity(vague, wg.claim_rates)
    model = {"life": stats.weibull_min(1.5, scale=40), "delay": stats.expon(scale=3), "cover": 12}
    yield "expected claims", lambda: delay.expected_claims(**model, storage_rate=0.1)
    yield "storage", lambda: delay.storage_sensitivity("storage_rate", [0, 0.2], **model)
    yield "renewal", lambda: delay.renewal_function(model["life"], [5, 50])

    given = {"fit": fit, "usage": usage, "returns": returns, "periods": periods}
    for label, results in (("data", days), ("triangle", triangle), ("several", given)):
        yield f"report of {label}", lambda r=results: report_text(wg.report(r, "report.json"))
    yield "page", lambda: report_text(wg.report(fit, "report.html"))
    fleet.sales.to_csv("sales.csv", index=False)
    fleet.claims.to_csv("claims.csv", index=False)
    files = f"sales.csv claims.csv --as-of {AS_OF} --warranty-months 12"
    commands = (
        "check",
        "rates --by plant",
        "fit",
        "forecast --reserve",
        "monitor",
        "fit --model x",
    )
    for command in commands:
        yield command, lambda command=command: printed(f"{command} {files}".split())


def report_text(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".json":
        rounded = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.8g}"))
        text = json.dumps(rounded, indent=0, ensure_ascii=False)
    return re.sub(r'base64,[^"]+|(warrantyglm |"version": ")\d\.\d+\.\d+', "", text)


def printed(words):
    from warrantyglm.cli import main

    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
        print("exit status", main(words))
    return out.getvalue()


def forms(result):
    """All that can be seen of a result."""
    if not hasattr(result, "describe") or isinstance(result, pd.DataFrame | pd.Series):
        return {"value": str(result) if isinstance(result, str) else result}
    found = {"table": result.to_frame(), "text": repr(result)}
    if hasattr(result, "plot"):
        figure, pixels = Figure(figsize=(5, 3), dpi=30), io.BytesIO()
        result.plot(ax=figure.add_subplot())
        figure.savefig(pixels, format="raw")
        found["picture"] = hashlib.sha256(pixels.getvalue()).hexdigest()
    return found


def record():
    import warrantyglm as wg

    warnings.simplefilter("ignore")
    fleet, data = fleets(wg)
    groups = {name: of_tables(wg, name, each) for name, each in data.items()}
    outputs = {}
    for group, calls in {**groups, "models": of_models(wg, fleet, data)}.items():
        for name, call in calls:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", wg.WarrantyWarning)
                try:
                    found = forms(call())
                except wg.WarrantyError as error:
                    found = {"error": f"{type(error).__name__}: {error}"}
            found["warnings"] = "\n".join(sorted({str(each.message) for each in caught}))
            outputs |= {f"{group}: {name}: {form}": value for form, value in found.items()}
    return outputs


def recorded(tree, target):
    with tempfile.TemporaryDirectory() as folder:
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment = os.environ | threads | {"PYTHONPATH": str(tree)}
        command = [sys.executable, __file__, "--record", str(target)]
        subprocess.run(command, cwd=folder, env=environment, check=True)
    return pd.read_pickle(target)


def difference(old, new):
    """The first difference in words, or nothing."""
    if isinstance(old, str) and isinstance(new, str):
        pairs = zip([*old.split("\n"), ""], [*new.split("\n"), ""], strict=False)
        return next((f"{a:.300}\n      -> {b:.300}" for a, b in pairs if a != b), "")
    try:
        if isinstance(old, pd.DataFrame | pd.Series):
            same = (
                pd.testing.assert_frame_equal if old.ndim == 2 else pd.testing.assert_series_equal
            )
            same(old, new, rtol=1e-7, atol=1e-10)
        else:
            np.testing.assert_allclose(new, old, rtol=1e-7)
    except (AssertionError, TypeError) as error:
        return " ".join(str(error).split())[:200]
    return ""


def compare(commit):
    folder = ROOT / "build" / f"outputs-{commit}"
    if not (folder / "outputs.pickle").exists():
        folder.mkdir(parents=True, exist_ok=True)
        files = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x"], cwd=folder, input=files.stdout, check=True)
        recorded(folder, folder / "outputs.pickle")
    old, new = pd.read_pickle(folder / "outputs.pickle"), recorded(ROOT, folder / "new.pickle")
    found = {
        name: difference(value, new[name]) if name in new else "is gone"
        for name, value in old.items()
    }
    found = {name: text for name, text in found.items() if text}
    for name, text in found.items():
        print(f"{name}\n    {text}")
    print(f"{len(found)} of {len(old)} outputs differ from those of {commit}.")
    return bool(found)


if __name__ == "__main__":
    if sys.argv[1] == "--record":
        Path(sys.argv[2]).write_bytes(pickle.dumps(record()))
    else:
        sys.exit(compare(sys.argv[1]))
