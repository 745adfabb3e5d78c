"""Normal equations in six unknowns."""

import math

import numpy as np

from thor_stream.astro.compiled import Record, kernel


@kernel
def clear(algebra: Record) -> None:
    for i in range(6):
        algebra.gradient[i] = 0.0
        for j in range(6):
            algebra.normal[i, j] = 0.0


@kernel
def add_equation(algebra: Record, partials: np.ndarray, residual: float) -> None:
    for i in range(6):
        algebra.gradient[i] += partials[i] * residual
        for j in range(i + 1):
            algebra.normal[i, j] += partials[i] * partials[j]


@kernel
def _invert_root(algebra: Record) -> bool:
    """Factor the normal matrix as L L' in place, and invert L. The inverse's rows are one-sigma variations."""
    lower, inverse = algebra.normal, algebra.inverse_root
    for i in range(6):
        for j in range(i + 1):
            rest = lower[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = rest * inverse[j, j]
            elif rest > 0:
                inverse[i, i] = 1 / math.sqrt(rest)
            else:
                return False
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += lower[i, k] * inverse[k, j]
            inverse[i, j] = -total * inverse[i, i]
    return True


@kernel
def along_variation(algebra: Record, k: int, partials: np.ndarray) -> float:
    total = 0.0
    for j in range(k + 1):
        total += algebra.inverse_root[k, j] * partials[j]
    return total


@kernel
def solve(algebra: Record) -> float:
    """Fill in the step, and return the fall in chi-square that it promises; NaN if there is no solution."""
    if not _invert_root(algebra):
        return math.nan
    fall = 0.0
    for i in range(6):
        algebra.step[i] = 0.0
    for k in range(6):
        sigmas = along_variation(algebra, k, algebra.gradient)
        fall += sigmas * sigmas
        for j in range(k + 1):
            algebra.step[j] += sigmas * algebra.inverse_root[k, j]
    return fall


@kernel
def log_volume(algebra: Record) -> float:
    """The integral of exp(-chi-square / 2) over the unknowns, relative to its peak."""
    product = (2 * math.pi) ** 3
    for i in range(6):
        product *= algebra.inverse_root[i, i]
    return math.log(product)
