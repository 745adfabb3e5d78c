"""Fit the orbits of astro/population.py to JPL's elements, by expectation maximisation, and print its rows.

    python benchmarks/population.py

Each component is separable, and each of its three factors is a Gaussian times a weight: 1, e and sin i.
"""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp
from sets import SHARED
from sklearn.cluster import KMeans

BINS = 240
WEIGHTS = (np.ones_like, lambda e: e, lambda i: np.sin(np.radians(i)))


def log_factor(grid: np.ndarray, axis: int, centre: float, width: float) -> np.ndarray:
    logs = np.log(WEIGHTS[axis](grid)) - ((grid - centre) / width) ** 2 / 2
    return logs - logsumexp(logs)


def refit(grid: np.ndarray, axis: int, counts: np.ndarray, start: np.ndarray, narrowest: float) -> np.ndarray:
    span = np.ptp(grid)
    bounds = [(grid[0] - span, grid[-1] + span), (narrowest, span)]
    cost = lambda shape: -counts @ log_factor(grid, axis, *shape) / counts.sum()  # noqa: E731
    return minimize(cost, start, bounds=bounds, options={"maxiter": 3}).x


def fit(points: np.ndarray, ranges: list[tuple[float, float]], narrowest: tuple[float, ...], size: int) -> np.ndarray:
    edges = [np.linspace(*ends, BINS + 1) for ends in ranges]
    grids = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    cells = [np.digitize(points[:, axis], edges[axis][1:-1]) for axis in range(3)]
    centres = KMeans(size, n_init=1, random_state=0).fit(points / points.std(0)).cluster_centers_ * points.std(0)
    shapes, shares = np.stack([centres, np.tile(points.std(0) / 2, (size, 1))], axis=2), np.full(size, 1 / size)
    for _ in range(50):
        logs = [sum(log_factor(grids[a], a, *shape[a])[cells[a]] for a in range(3)) for shape in shapes]
        logs = np.array(logs) + np.log(shares)[:, None]
        belongs = np.exp(logs - logsumexp(logs, axis=0))
        shares = belongs.mean(axis=1)
        for shape, weights in zip(shapes, belongs):
            for a in range(3):
                shape[a] = refit(grids[a], a, np.bincount(cells[a], weights, BINS), shape[a], narrowest[a])
    return np.column_stack([shares, shapes.reshape(size, 6)])[np.argsort(-shares)]


def main() -> None:
    known = pd.read_parquet(SHARED / "data/rubin-survey/elements.parquet")
    near, belt = (known[known.population == name] for name in ("near-earth", "main-belt"))
    fits = {
        "near-Earth": (np.log(near.a * (1 - near.e)), near, np.log([0.05, 1.3]), (0.04, 0.05, 3.0), 10),
        "belt": (np.log(belt.a), belt, np.log([1.3, 4.6]), (0.025, 0.025, 1.5), 16),
    }
    for name, (size_au, orbits, ends, narrowest, size) in fits.items():
        print(name)
        for row in fit(np.column_stack([size_au, orbits.e, orbits.i]), [ends, (0, 1), (0, 180)], narrowest, size):
            print("({:.4f}, {:.3f}, {:.3f}, {:.3f}, {:.3f}, {:.1f}, {:.1f}),".format(row[0], np.exp(row[1]), *row[2:]))


if __name__ == "__main__":
    main()
