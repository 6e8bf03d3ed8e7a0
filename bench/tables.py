"""Takes medians, and prints them as Markdown tables."""

import statistics
from collections.abc import Callable, Mapping

from servers import Figures

Measures = Mapping[str, Callable[[], Figures]]


def medians(measures: Measures, runs: int) -> dict[str, Figures]:
    """Takes each measure in turn, `runs` times over."""
    rounds = [{name: measure() for name, measure in measures.items()} for _ in range(runs)]
    return {
        name: {
            figure: statistics.median(taken[name][figure] for taken in rounds)
            for figure in rounds[0][name]
        }
        for name in measures
    }


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def verdict(ratio: float, target: float) -> str:
    return f"{ratio:.2f}×" + ("" if ratio >= target else f", **under {target}×**")
