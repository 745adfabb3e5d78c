"""The report's overview plots, as images that the page holds."""

import base64
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f63b5", "#d9590b", "#a9b1bc"
_MOST_DOTS = 100_000  # more would only cover each other
_OBLIQUITY = np.radians(23.4393)


def overview(census: pd.DataFrame, trends: pd.DataFrame) -> dict[str, str]:
    """Data URLs of the sky map, the elements and the trends."""
    orbits = census.iloc[:: len(census) // _MOST_DOTS + 1]
    figures = {"sky": _sky_map(orbits), "elements": _elements(orbits), "trends": _trends(trends)}
    return {name: _data_url(figure) for name, figure in figures.items()}


def _groups(orbits: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Orbits by kind with the style of their dots, the most interesting last so that they lie on top."""
    flagged = orbits["candidate"] & orbits["flagged"]
    for label, colour, chosen in (
        ("known or failed", GREY, ~orbits["candidate"]),
        ("candidate", BLUE, orbits["candidate"] & ~flagged),
        ("near-Earth or hyperbolic?", ORANGE, flagged),
    ):
        size = float(np.clip(60 / np.sqrt(chosen.sum() + 1), 1.2, 4))
        yield orbits[chosen], {"label": label, "color": colour, "ms": size, "marker": "o", "ls": "", "mew": 0}


def _sky_map(orbits: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.2, 3.0), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    # East is to the left, as on the sky, and 0h is in the middle.
    x = np.linspace(-np.pi, np.pi, 200)
    axes.plot(x, np.arctan(np.tan(_OBLIQUITY) * np.sin(-x)), color="#c9a227", lw=0.8, label="ecliptic")
    for group, style in _groups(orbits):
        axes.plot(np.radians((180 - group["seen_ra_deg"]) % 360 - 180), np.radians(group["seen_dec_deg"]), **style)
    axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), ["8h", "4h", "0h", "20h", "16h"])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.tick_params(labelsize=8, colors="#55606e")
    axes.grid(color="#e3e6ea")
    axes.spines["geo"].set_color(GREY)
    legend = figure.legend(
        loc="outside lower center", ncols=4, fontsize=8, frameon=False, handletextpad=0.2, columnspacing=0.8
    )
    for handle in legend.get_lines():
        handle.set_markersize(5)
    return figure


def _elements(orbits: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.2, 3.0), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    bound = orbits[(orbits["a_au"] > 0) & (orbits["a_au"] < 200)]
    for axes, column, label in ((upper, "e", "e"), (lower, "i_deg", "i (deg)")):
        for group, style in _groups(bound):
            axes.plot(group["a_au"], group[column], **style)
        axes.set_ylabel(label, fontsize=9)
        axes.set_ylim(bottom=0)
        _plain(axes)
    lower.set_xlim(
        0.9 * np.min(bound["a_au"].to_numpy(), initial=1.5), 1.1 * np.max(bound["a_au"].to_numpy(), initial=5)
    )
    lower.set_xscale("log")
    lower.xaxis.set_major_locator(ticker.FixedLocator([0.5, 1, 1.5, 2, 3, 4, 5, 10, 20, 50, 100]))
    lower.xaxis.set_major_formatter("{x:g}")
    lower.xaxis.set_minor_locator(ticker.NullLocator())
    beyond = len(orbits) - len(bound)
    lower.set_xlabel("a (au)" + (f"; {beyond:,} unbound or beyond 200 au not shown" if beyond else ""), fontsize=9)
    return figure


def _trends(trends: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(14, 2.2), layout="constrained")
    panels = {"Alerts": ("alerts", "accepted"), "New orbits": ("new orbits", "new candidates"), "Pool": ("pool",)}
    days = dates.date2num(list(trends.index))
    for axes, (title, columns) in zip(figure.subplots(1, 3, sharex=True), panels.items()):
        for column, colour, size in zip(reversed(columns), (BLUE, GREY), (3, 6)):
            axes.plot(days, trends[column], "o-", color=colour, ms=size, lw=1, label=column, zorder=9 - size)
        axes.set_title(title, fontsize=10, loc="left")
        axes.set_xlim(days.min() - 2, days.max() + 2)
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))
        axes.yaxis.set(major_locator=ticker.MaxNLocator(5, integer=True), major_formatter="{x:,.0f}")
        if len(columns) > 1:
            axes.legend(fontsize=8, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        _plain(axes)
    return figure


def _plain(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=8, colors="#55606e")


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
