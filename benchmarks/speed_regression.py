"""`glm` beside glum, pyfixest and statsmodels, each starting from its own ready table.

    python benchmarks/speed_regression.py            # with the peers: a few minutes
    python benchmarks/speed_regression.py --alone    # warrantyglm only

Each time is the best of three, or of twenty where it is under a tenth of a second. Ours include the
default standard errors of every coefficient: the sandwich by sale period without unit ids, and by
unit with them. The peers only fit; pyfixest absorbs the wide factors. Working memory is the rise in
peak resident size during one fit, in a process of its own (Linux).
"""

import gc
import multiprocessing
import re
import sys
import warnings
from ctypes import CDLL
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import best_time, verdict

import warrantyglm as wg

SEPARABLE = "claims ~ C(age) + C(plant) + calendar"
CROSSED = SEPARABLE + " + C(plant):age:calendar"
TWO_WAY = "claims ~ C(age) + C(calendar)"
UNITS_A_DAY = 100  # at each plant


def daily_table(days, ages, *, unit_ids=False, rate=0.2):
    """A simulated fleet from three plants, seen on the last day of sale."""
    fleet = wg.simulate_fleet(
        3 * UNITS_A_DAY * days,
        production_days=days,
        warranty=wg.Warranty(days=ages),
        rate=lambda age: rate * (0.8 + np.exp(-age / 60)),
        frailty=0.5,
        covariates={"plant": ["A", "B", "C"]},
        unit_effect=lambda sales: np.where(sales["plant"] == "C", 1.3, 1),
        calendar_effect=lambda dates: np.exp(1e-4 * np.arange(len(dates))),
    )
    data = fleet.load(fleet.sales["sale_date"].max(), unit_ids=unit_ids)
    return wg.tabulate(data, "day", by="plant")


def ours(formula, table):
    # A copy, so that nothing worked out in one repeat is kept for the next.
    fit = wg.glm(formula, replace(table, exposure=replace(table.exposure))).fit()
    fit.bse  # noqa: B018
    return fit.params.get("C(plant)[T.C]")


def long_frame(table):
    """The peers' table, with the columns that they need already made and scaled."""
    frame = table.to_frame()
    years, crossed = frame["calendar"] / 365, frame["age"] * frame["calendar"] / 365**2
    return frame.assign(
        age_level=frame["age"].astype("category"),
        calendar_level=frame["calendar"].astype("category"),
        log_exposure=np.log(frame["exposure"]),
        years=years,
        **{f"plant_{p}": 1.0 * (frame["plant"] == p) for p in "BC"},
        **{f"crossed_{p}": crossed * (frame["plant"] == p) for p in "ABC"},
    )


def _columns(formula):
    dense = ["plant_B", "plant_C", "years"] * (formula != TWO_WAY)
    return dense + ["crossed_A", "crossed_B", "crossed_C"] * (formula == CROSSED)


def by_glum(formula, frame):
    from glum import GeneralizedLinearRegressor

    columns = [*_columns(formula), "age_level", *["calendar_level"] * (formula == TWO_WAY)]
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
    model.fit(frame[columns], frame["claims"], offset=frame["log_exposure"])
    return model.coef_[1] if formula != TWO_WAY else None


def by_pyfixest(formula, frame):
    import pyfixest

    # pyfixest needs one regressor beside the absorbed factors.
    terms = " + ".join(_columns(formula) or ["plant_C"])
    absorbed = "age + calendar" if formula == TWO_WAY else "age"
    options = {"vcov": "iid", "offset": "log_exposure", "lean": True, "copy_data": False}
    fit = pyfixest.fepois(f"claims ~ {terms} | {absorbed}", frame, **options)
    return fit.coef()["plant_C"] if formula != TWO_WAY else None


def by_statsmodels(formula, frame):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    model = smf.glm(formula, frame, family=sm.families.Poisson(), exposure=frame["exposure"])
    return model.fit().params["C(plant)[T.C]"]


def _status(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _working_memory(tool):
    warnings.simplefilter("ignore")
    small, table = daily_table(30, 20), daily_table(1461, 1096)
    if tool is not ours:
        small, table = long_frame(small), long_frame(table)
    tool(SEPARABLE, small)
    gc.collect()
    CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status("VmRSS")
    tool(SEPARABLE, table)
    return _status("VmHWM") - before


def working_memory(tool):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_working_memory, (tool,))


def timed(name, tool, formula, table, repeats):
    seconds, coefficient = best_time(lambda: tool(formula, table), repeats)
    shown = "" if coefficient is None else f"  plant C {coefficient:.5f}"
    print(f"  {name:<26}{seconds:8.3f} s{shown}", flush=True)
    return seconds


def main(with_peers):
    warnings.simplefilter("ignore")
    table, with_ids = daily_table(1461, 1096), daily_table(1461, 1096, unit_ids=True)
    frame = long_frame(table)
    print(f"{len(frame):,} cells, {frame['claims'].sum():,} claims")
    triangle = wg.ClaimTable.from_counts(frame, exposure="exposure", by="plant")
    peers = {"glum": by_glum, "pyfixest": by_pyfixest} if with_peers else {}
    for peer in peers.values():
        peer(SEPARABLE, long_frame(daily_table(30, 20)))  # imports and compiles
    fastest = {}
    for formula, target in ((SEPARABLE, 20), (CROSSED, 2), (TWO_WAY, 2)):
        print(formula)
        tables = {"no unit ids": table, "unit ids": with_ids, "from_counts": triangle}
        runs = 20 if formula == SEPARABLE else 3
        own = {n: timed(f"warrantyglm, {n}", ours, formula, t, runs) for n, t in tables.items()}
        times = {name: timed(name, peer, formula, frame, 3) for name, peer in peers.items()}
        for name, seconds in own.items() if times else ():
            fastest[formula] = min(times, key=times.get)
            ratio = min(times.values()) / seconds
            verdict(f"  times faster than {fastest[formula]}, {name}", ratio, at_least=target)

    small = daily_table(180, 180, rate=1)
    print(f"{SEPARABLE}, on {len(small.to_frame()):,} cells")
    own = timed("warrantyglm", ours, SEPARABLE, small, 20)
    if with_peers:
        by_statsmodels(SEPARABLE, daily_table(30, 20).to_frame())
        theirs = timed("statsmodels", by_statsmodels, SEPARABLE, small.to_frame(), 3)
        verdict("  times faster than statsmodels", theirs / own, at_least=200)

    if sys.platform == "linux":
        own = working_memory(ours)
        print(f"Working memory of {SEPARABLE}: warrantyglm {own:.0f} MB")
        if with_peers:
            theirs = working_memory(peers[fastest[SEPARABLE]])
            label = f"  share of the {theirs:.0f} MB of {fastest[SEPARABLE]}"
            verdict(label, own / theirs, at_most=0.25)


if __name__ == "__main__":
    main("--alone" not in sys.argv)
