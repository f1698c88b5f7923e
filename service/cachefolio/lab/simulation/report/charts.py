"""The report's charts, as inline SVG, each with a legend in HTML that wraps on a narrow screen."""

import io
import re
from collections.abc import Sequence
from html import escape
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator, NullLocator, PercentFormatter

from cachefolio.caching.capacity import Capacity, format_bytes
from cachefolio.lab.simulation.case import COMBINERS
from cachefolio.lab.simulation.comparison import Comparison
from cachefolio.lab.simulation.output import LOSS_NAMES
from cachefolio.lab.simulation.results import Result
from cachefolio.lab.simulation.setup import BELADY, BEST_SWITCHING, FULL_FEEDBACK

_WIDTH_INCHES = 9.6
_NARROW_INCHES = 4.4
_MOST_TICKS = 9
_MOST_LEVEL_LABELS = 5

_LINES: dict[str, dict[str, Any]] = {
    "vote": {"color": "#111827", "linewidth": 2.6, "zorder": 5},
    "bandit": {"color": "#b91c1c", "linewidth": 2, "zorder": 4},
    FULL_FEEDBACK: {"color": "#475569", "linestyle": (0, (4, 2)), "zorder": 3},
    BEST_SWITCHING: {"color": "#475569", "linestyle": (0, (1, 1.5)), "zorder": 3},
    BELADY: {"color": "#9ca3af", "linestyle": (0, (6, 2, 1, 2))},
}
_PREDICTOR_COLOURS = (
    "#4e79a7 #f28e2b #59a14f #b07aa1 #76b7b2 #edc948 #ff9da7 #9c755f "
    "#a0cbe8 #8cd17d #d37295 #b6992d #499894 #ffbe7d #d4a6c8 #79706e"
)
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cachefolio",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9ca3af",
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "lines.linewidth": 1.4,
}


class Charts:
    """Each policy has one colour throughout the page."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        names = [*comparison.setup.predictors, *(result.policy for result in comparison.results)]
        alone = [name for name in dict.fromkeys(names) if name not in _LINES]
        colours = zip(alone, cycle(_PREDICTOR_COLOURS.split()), strict=False)
        self._lines: dict[str, dict[str, Any]] = _LINES | {
            name: {"color": colour} for name, colour in colours
        }
        self._loss_name = LOSS_NAMES[comparison.setup.minimize]

    @matplotlib.rc_context(_STYLE)
    def miss_ratios(self, capacities: Sequence[Capacity]) -> str:
        """Draw curves over capacities of one unit, or bars if there is just one."""
        comparison = self._comparison
        objective = comparison.setup.minimize
        whole = comparison.requested.measure(objective) or 1
        label = {"misses": "miss ratio", "bytes": "byte miss ratio", "cost": "cost miss ratio"}
        figure = Figure((_WIDTH_INCHES, 4), layout="constrained")
        axes = figure.subplots()
        groups = [comparison.by_capacity[capacity] for capacity in capacities]
        ratios = {name: [group[name].loss / whole for group in groups] for name in groups[0]}
        if len(capacities) == 1:
            self._bars(axes, {name: ratio for name, (ratio,) in ratios.items()})
            axes.set_xlabel(f"{label[objective]} at {capacities[0]}")
            return _svg(figure)
        self._curves(axes, capacities, ratios)
        axes.set_ylabel(label[objective])
        return self._legend(list(ratios)) + _svg(figure)

    @matplotlib.rc_context(_STYLE)
    def regret(self, results: Sequence[Result], best: Result) -> str:
        figure = Figure((_WIDTH_INCHES, 3.4), layout="constrained")
        axes = figure.subplots()
        shown = [result for result in results if result.policy != BELADY or result is best]
        focus = [0.0]
        for result in shown:
            pairs = zip(result.course.losses, best.course.losses, strict=True)
            regret = [0.0, *(loss - baseline for loss, baseline in pairs)]
            axes.plot([0, *result.course.steps], regret, **self._lines[result.policy])
            if result.policy in COMBINERS:
                focus += regret
        # A poor predictor may leave the frame, so that it does not flatten the strategies.
        low, high = axes.get_ylim()
        if span := max(focus) - min(focus):
            axes.set_ylim(max(low, min(focus) - span / 4), min(high, max(focus) + span))
        axes.set_ylabel(f"{self._loss_name} above {best.policy}")
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(axis="y")
        self._time_axis(axes)
        return self._legend([result.policy for result in shown]) + _svg(figure)

    @matplotlib.rc_context(_STYLE)
    def weights(self, results: Sequence[Result]) -> str:
        names = self._comparison.setup.predictors
        height = 0.6 + 1.15 * len(results)
        figure = Figure((_WIDTH_INCHES, height), layout="constrained")
        column = figure.subplots(len(results), sharex=True, squeeze=False)[:, 0]
        colours = [self._lines[name]["color"] for name in names]
        for axes, result in zip(column, results, strict=True):
            course = result.course
            shares = list(zip(course.weights[0], *course.weights, strict=True))
            axes.stackplot([0, *course.steps], shares, colors=colours, step="pre", lw=0)
            axes.set(title=result.policy, ylim=(0, 1), yticks=[0, 1])
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        self._time_axis(column[-1])
        return self._legend(names, width=9) + _svg(figure)

    def _legend(self, names: Sequence[str], width: float | None = None) -> str:
        items = []
        for name in names:
            line = self._lines[name]
            _, dashes = line.get("linestyle", (0, ()))
            pattern = " ".join(str(2 * dash) for dash in dashes if not width) or "none"
            sample = (
                f'<svg viewBox="0 0 28 10"><path d="M0 5h28" stroke="{line["color"]}" '
                f'stroke-width="{width or line.get("linewidth", 1.4) + 0.6:g}" '
                f'stroke-dasharray="{pattern}"/></svg>'
            )
            items.append(f"<li>{sample}{escape(name)}</li>")
        return f'<ul class="key">{"".join(items)}</ul>'

    def _bars(self, axes: Axes, ratios: dict[str, float]) -> None:
        names = sorted(ratios, key=ratios.__getitem__)
        colours = [self._lines[name]["color"] for name in names]
        bars = axes.barh(names, [ratios[name] for name in names], height=0.65, color=colours)
        axes.bar_label(bars, [f"{ratios[name]:.2%}" for name in names], padding=4)
        axes.invert_yaxis()
        axes.margins(x=0.22)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="x")

    def _curves(
        self, axes: Axes, capacities: Sequence[Capacity], ratios: dict[str, list[float]]
    ) -> None:
        amounts = [capacity.amount for capacity in capacities]
        for name, curve in ratios.items():
            axes.plot(amounts, curve, marker="o", markersize=3, **self._lines[name])
        if amounts[-1] >= 8 * amounts[0]:
            axes.set_xscale("log")
        ticks = amounts[:: -(-len(amounts) // _MOST_TICKS)]
        in_bytes = capacities[0].in_bytes
        axes.set_xticks(ticks, [format_bytes(tick) if in_bytes else f"{tick:,}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel(f"capacity in {capacities[0].unit}")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid()

    def _time_axis(self, axes: Axes) -> None:
        axes.set(xlabel="requests", xlim=(0, len(self._comparison.workload)))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _svg(figure: Figure) -> str:
    """Draw the figure twice, since one that is merely scaled to a phone cannot be read."""
    broad = _as_text(figure)
    figure.set_figwidth(_NARROW_INCHES)
    for axes in figure.axes:
        if isinstance(axes.xaxis.get_major_locator(), FixedLocator):
            is_crowded = len(axes.get_xticks()) > _MOST_LEVEL_LABELS
            axes.tick_params(axis="x", labelrotation=60 * is_crowded)
    return f'<div class="broad">{broad}</div><div class="narrow">{_as_text(figure)}</div>'


def _as_text(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    svg = text.getvalue()
    # Outlines are most of the page's size, and a tenth of a point is as fine as anyone sees.
    outlines = r' d="[^"<]*"(?=[^<>]*>)'
    svg = re.sub(outlines, lambda path: re.sub(r"(?<=\.\d)\d+|\n", "", path[0]), svg)
    return svg[svg.index("<svg") :]
