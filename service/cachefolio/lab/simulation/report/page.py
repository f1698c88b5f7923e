"""The report's text and structure."""

from collections.abc import Iterator
from html import escape
from importlib import resources

from cachefolio.caching.capacity import Capacity, format_bytes
from cachefolio.lab.simulation import output
from cachefolio.lab.simulation.comparison import Comparison
from cachefolio.lab.simulation.report.charts import Charts
from cachefolio.lab.simulation.setup import STRATEGIES

_MOST_OPEN_SECTIONS = 3


def render(comparison: Comparison) -> str:
    charts = Charts(comparison)
    name = escape(comparison.trace.name)
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    capacities = sorted(comparison.by_capacity, key=lambda item: (item.in_bytes, item.amount))
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>{name}: Cachefolio simulation</title>\n<style>\n{style}</style>",
        f"<main>\n<header><p>Cachefolio simulation</p><h1>{name}</h1></header>",
        _definitions(_facts(comparison), "facts"),
        *_overview(comparison, capacities, charts),
    ]
    for capacity in capacities:
        parts += _section(comparison, capacity, charts)
    notes = "".join(f"<li>{escape(note)}</li>" for note in comparison.trace.notes())
    parts.append(f"<footer><h3>How the trace was read</h3><ul>{notes}</ul></footer>")
    return "\n".join([*parts, "</main>\n</html>\n"])


def _facts(comparison: Comparison) -> dict[str, str]:
    workload, setup = comparison.workload, comparison.setup
    facts = {"requests": f"{len(workload):,}", "distinct keys": f"{workload.distinct_keys:,}"}
    if workload.depths:
        facts["chains"] = f"{workload.depths.count(1):,}"
    if workload.distinct_bytes:
        facts["distinct bytes"] = format_bytes(workload.distinct_bytes)
    return facts | {
        "aim": output.LOSS_NAMES[setup.minimize],
        "portfolio": ", ".join(setup.predictors),
        "settings": f"{setup.learner}, m = {setup.m}, seed {setup.seed}",
    }


def _overview(comparison: Comparison, capacities: list[Capacity], charts: Charts) -> Iterator[str]:
    verdicts = {str(item): output.verdict(comparison, item) for item in capacities}
    if gains := {capacity: verdict for capacity, verdict in verdicts.items() if verdict}:
        yield "<h2>What you would gain</h2>"
        yield _definitions(gains, "gains")
    yield _definitions(output.legend(comparison), "legend")
    yield "<h2>Miss ratio</h2>"
    for in_bytes in (False, True):
        if alike := [capacity for capacity in capacities if capacity.in_bytes == in_bytes]:
            advice = " Give several capacities for curves." if len(alike) == 1 else ""
            yield _figure(charts.miss_ratios(alike), f"Lower is better.{advice}")


def _section(comparison: Comparison, capacity: Capacity, charts: Charts) -> Iterator[str]:
    results = list(comparison.by_capacity[capacity].values())
    is_open = len(comparison.by_capacity) <= _MOST_OPEN_SECTIONS
    yield f"<details{' open' * is_open}><summary><h2>At {capacity}</h2></summary>"
    yield _table(output.table(comparison, capacity))
    if best := comparison.best_predictor(capacity):
        yield "<h3>Regret over time</h3>"
        yield _figure(
            charts.regret(results, best),
            f"The running total, less that of {best.policy}, the best predictor over the whole "
            "trace. Below zero a policy is ahead of it.",
        )
    if weighted := [result for result in results if result.course.weights]:
        yield "<h3>Who held the weight</h3>"
        yield _figure(charts.weights(weighted), "Each predictor's share, as the trace goes on.")
    yield "</details>"


def _figure(chart: str, caption: str) -> str:
    return f"<figure>{chart}<figcaption>{escape(caption)}</figcaption></figure>"


def _definitions(items: dict[str, str], kind: str) -> str:
    pairs = (f"<div><dt>{escape(term)}</dt><dd>{escape(items[term])}</dd></div>" for term in items)
    return f'<dl class="{kind}">{"".join(pairs)}</dl>'


def _table(rows: list[dict[str, str]]) -> str:
    lines = ["".join(f"<th>{escape(name)}</th>" for name in rows[0])]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row.values()) for row in rows]
    kinds = ["head", *("served" if row["policy"] in STRATEGIES else "other" for row in rows)]
    body = "\n".join(f'<tr class="{k}">{line}</tr>' for k, line in zip(kinds, lines, strict=True))
    return f'<div class="wide"><table>\n{body}\n</table></div>'
