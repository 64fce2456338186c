"""Speed of the lifetime fitters, as ratios to lifelines and surpyval in the same run."""

import warnings

import lifelines
import numpy as np
import surpyval
from timing import best_time, verdict

from warrantyglm import survival


def left_truncated(size, seed=0):
    """Weibull lifetimes, all distinct, that outlasted a uniform entry time."""
    rng = np.random.default_rng(seed)
    life, entry = 1000 * rng.weibull(1.5, 2 * size), rng.uniform(0, 600, 2 * size)
    seen = life > entry
    return life[seen][:size], entry[seen][:size]


def weibull():
    life, entry = left_truncated(150_000)
    fits = {
        "warrantyglm": lambda: survival.ParametricFitter().fit(life, entry=entry).params_,
        "lifelines": lambda: lifelines.WeibullFitter().fit(life, entry=entry).params_,
        "surpyval": lambda: surpyval.Weibull.fit(x=life, tl=entry).params,
    }
    seconds, found = {}, {}
    for name, fit in fits.items():
        seconds[name], params = best_time(fit)
        found[name] = np.asarray(params)
        print(f"{name:12}{seconds[name]:8.3f} s   scale, shape = {found[name].round(4)}")
        np.testing.assert_allclose(found[name], found["warrantyglm"], rtol=1e-3)
    ratio = min(seconds["lifelines"], seconds["surpyval"]) / seconds["warrantyglm"]
    verdict("Truncated Weibull, 150,000 values: times faster than the best peer", ratio, at_least=5)


def product_limit():
    sizes = np.array([100_000, 400_000, 1_600_000])
    for side, sign in (("entry", 1), ("right_truncation", -1)):
        seconds = []
        for size in sizes:
            life, bound = sign * np.array(left_truncated(size))
            fitter, window = survival.ProductLimitFitter(), {side: bound}
            seconds.append(best_time(lambda f=fitter, t=life, w=window: f.fit(t, **w))[0])
            print(f"product-limit with {side}, {size:>9,} values: {seconds[-1]:.3f} s")
        # n log n has an exponent of 1.08 over this range, before the processor's caches overflow.
        exponent = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        verdict("Exponent of its growth", exponent, at_most=1.25)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    weibull()
    product_limit()
