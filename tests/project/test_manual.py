"""Everything that the manual and the case studies show is run."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from warrantyglm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Figures that a study prints twice: the source's, and its own.
STUDIES = {
    "artificial_example": ["0.744", "1808.5"],
    "valve_seats": ["1.542688, SE 0.311656"],
    "ford_power_steering": ["0.00162369, robust SE 0.00017367"],
    "car_production_periods": ["36,683", "0.15 to 0.17"],
    "ships": ["-6.40590", "38.695 on 25 df", "1.69101"],
    "age_and_mileage": ["0.787", "0.824", "0.0565"],
    "reporting_delays": ["36,683", "0.960"],
}
# Where the two cannot be equal: a figure of the source's, and one of ours.
APART = {
    "brake_pads": ["0.4368", "0.42139"],
    "luxury_car_mixture": ["0.05604"],
    "networking_returns": ["467.85"],
}


def the_mixture_recovers_its_truth(names):
    fit = names["mixture"].summary
    errors = (fit["coef"] - pd.Series(names["truth"])) / fit["se"]
    assert errors.abs().max(skipna=False) < 3
    # The score equation makes pθ the share with a pre-delivery claim, but for rounding of days.
    assert names["p"] * names["theta"] == pytest.approx((names["day"] == 0).mean(), rel=0.02)


def model_1_maximises_its_likelihood(names):
    """Eqs. 17 and 20 of Akbarov & Wu (2013), written with scipy."""
    fit, returns = names["ours"].fits[1], names["returns"][:24]
    sales = 150_000 * np.diff(stats.lognorm(0.55, scale=3.3).cdf(np.arange(25)))

    def deviance(x):
        chances = np.diff(stats.weibull_min(np.exp(x[1]), scale=np.exp(x[0])).cdf(np.arange(25)))
        return -stats.poisson.logpmf(returns, np.convolve(sales, chances)[:24]).sum()

    best = optimize.minimize(deviance, np.log([467.85, 0.8]), method="Nelder-Mead", tol=1e-9)
    assert fit.params.tolist() == pytest.approx(np.exp(best.x), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun)


ESTIMATES = {
    "luxury_car_mixture": the_mixture_recovers_its_truth,
    "networking_returns": model_1_maximises_its_likelihood,
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            padded = "\n" * text.count("\n", 0, block.start(2)) + code
            exec(compile(padded, page, "exec"), namespace)
        elif language == "sh":
            for line in (
                code.replace("\\\n", " ").replace("make demo", "warrantyglm demo").splitlines()
            ):
                if line.startswith("warrantyglm "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", text)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("case_studies/*.py")), ids=lambda s: s.stem)
def test_a_case_study_prints_the_sources_figures_beside_its_own(
    script, request, monkeypatch, capsys
):
    folder = [str(request.getfixturevalue("shared"))] if script.stem.startswith("ford") else []
    monkeypatch.setattr(sys, "argv", [str(script), *folder])
    names = runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    twice, once = STUDIES.get(script.stem, []), APART.get(script.stem, [])
    assert twice or once
    assert [figure for figure in twice if printed.count(figure) < 2] == []
    assert [figure for figure in once if figure not in printed] == []
    if script.stem in ESTIMATES:
        ESTIMATES[script.stem](names)
