"""Mixed models beside mgcv, the cost of a sandwich, and the default forecast beside pooled rates.

    python benchmarks/speed_mixed.py [crossed] [levels] [robust] [default]

All data are simulated. Times are of the processor. `crossed` needs Rscript with mgcv.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import warrantyglm as wg

BAM = """
library(mgcv); d <- read.csv("{path}"); d$dealer <- factor(d$dealer); d$cohort <- factor(d$cohort)
t <- system.time(m <- bam(claims ~ log(age) + s(dealer, bs="re") + s(cohort, bs="re"),
     offset=log(units), family=poisson, data=d, discrete=TRUE))
cat(t[["user.self"]] + t[["sys.self"]], 1 / sqrt(m$sp))
"""
FORMULA = "claims ~ log(age) + (1|dealer) + (1|cohort)"


def timed(call, repeats=2):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return min(times), result


def cells(size, dealers):
    rng = np.random.default_rng(0)
    dealer, cohort, age = (rng.integers(0, count, size) for count in (dealers, 36, 24))
    log_rate = rng.normal(0, 0.3, dealers)[dealer] + rng.normal(0, 0.15, 36)[cohort]
    claims = rng.poisson(np.exp(log_rate) * (age + 1) ** -0.2)
    return pd.DataFrame(
        {"claims": claims, "dealer": dealer, "cohort": cohort, "age": age + 1, "units": 20}
    )


def crossed():
    frame = cells(50_000, 500)
    own, fit = timed(lambda: wg.glm(FORMULA, frame, exposure="units").fit())
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "cells.csv"), index=False)
        script = BAM.format(path=path.as_posix())
        peer, *sds = map(float, subprocess.check_output(["Rscript", "-e", script]).split())
    print(f"crossed: {own:.2f} s, {peer / own:.1f} times bam's speed")
    print("  SDs", fit.variance_components.round(5).tolist(), "against", sds)


def levels():
    own, _ = timed(lambda: wg.glm(FORMULA, cells(500_000, 20_000), exposure="units").fit(), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"20,000 levels: {own:.1f} s, and {peak:.2f} GB at the peak")


def robust():
    dealers = {"dealer": [f"D{number}" for number in range(2000)]}
    fleet = wg.simulate_fleet(100_000, rate=1, frailty=0.5, covariates=dealers)
    model = wg.glm(
        "claims ~ C(age) + C(dealer)", wg.tabulate(fleet.load("2024-06-30"), by="dealer")
    )
    quasi, sandwich = (timed(lambda v=v: model.fit(v).bse)[0] for v in ("quasi", "robust"))
    print(f"2,000 dealers: quasi {quasi:.2f} s, robust {sandwich / quasi:.1f} times that")


def default():
    parts = {f"P{number}": 1 / (number + 1) for number in range(300)}
    fleet = wg.simulate_fleet(
        100_000,
        start="2020-01-01",
        production_days=1825,
        warranty=wg.Warranty(months=36),
        types=parts,
    )
    data = fleet.load("2024-12-31")
    table, by_part = wg.tabulate(data), wg.tabulate(data, by="type")
    pooled = timed(lambda: wg.forecast(wg.claim_rates(table), 12).total)[0]
    one, many = (
        timed(lambda: wg.forecast(table, 12).total)[0],
        timed(lambda: wg.forecast(by_part, 12).total, 1)[0],
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"default forecast: {one:.2f} s, {one / pooled:.0f} times pooled rates ({pooled:.3f} s)")
    print(f"  300 parts: {many / one:.0f} times one part, and {peak:.2f} GB at the peak")


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    for case in (crossed, levels, robust, default):
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            case()
