"""Arithmetic on sequences by FFT. The last axis is time, and results keep its length."""

import numpy as np
from scipy import fft

from warrantyglm.numerics.arrays import FloatArray


def convolve(first: FloatArray, second: FloatArray) -> FloatArray:
    """Σ_k first[k] second[t - k] for each t."""
    size = first.shape[-1]
    padded = fft.next_fast_len(size + second.shape[-1] - 1, real=True)
    return fft.irfft(fft.rfft(first, padded) * fft.rfft(second, padded), padded)[..., :size]


def correlate(first: FloatArray, second: FloatArray) -> FloatArray:
    """Σ_k first[t + k] second[k] for each t."""
    return convolve(first[..., ::-1], second)[..., ::-1]


def reciprocal(series: FloatArray) -> FloatArray:
    """The sequence whose convolution with `series` is 1, 0, 0, ..., by Newton's doubling."""
    inverse = 1 / series[:1]
    while len(inverse) < len(series):
        known = len(inverse)
        excess = convolve(series[: 2 * known], inverse)[known:]
        inverse = np.append(inverse, -convolve(excess, inverse))
    return inverse
