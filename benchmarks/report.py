"""The speed benchmark's rows as Markdown tables, and as a plot."""

import math
import statistics
from pathlib import Path

Rows = dict[str, dict[str, float]]

WARM = ["acceptance", "draws/s", "NumPyro ESS/s", "warm ratio"]
COLD = ["cold s", "NumPyro cold s", "cold ratio"]
TABLES = [
    ["least acceptance", "median cold s", "worst cold s", "NumPyro cold s", "worst cold ratio"],
    ["acceptance then", "acceptance now", "warm, now ÷ then", "cold, now ÷ then"],
    [*WARM, "BlackJAX ESS/s", "warm ratio to the faster"],
    [*COLD, "BlackJAX cold s", "stanli cold s", "cold ratio to stanli", "peak MB"],
    ["observations", "proposals ÷ bare evaluations", "% of time in the density", "two cores ÷ one"],
    [*WARM, *COLD],
    # With no ESS, which means little where NUTS misses a mode or diverges.
    [*WARM[:2], *COLD, "weight error", "NumPyro weight error", "NumPyro divergent %"],
]


def _cell(x: float) -> str:
    if math.isnan(x):
        return ""
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}" if x >= 1 else f"{x:.2g}"


def _average(values: list[float]) -> float:
    return statistics.geometric_mean([x for x in values if not math.isnan(x)] or [math.nan])


def print_tables(rows: Rows) -> None:
    for columns in TABLES:
        fitting = {
            name: {column: row[column] for column in columns}
            for name, row in rows.items()
            if set(columns) <= set(row)
            and (columns is not TABLES[-2] or not {"BlackJAX ESS/s", "weight error"} & set(row))
        }
        if fitting:
            print_table(fitting, with_means=columns is not TABLES[-1])


def print_table(rows: Rows, with_means: bool = True) -> None:
    columns = list(next(iter(rows.values())))
    table = {name: list(row.values()) for name, row in rows.items()}
    if with_means:
        table["geometric mean"] = [
            _average(values) if "ratio" in name or "÷" in name else math.nan
            for name, *values in zip(columns, *table.values(), strict=True)
        ]
    print(f"\n| posterior | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    for name, values in table.items():
        print(f"| {name} | {' | '.join(map(_cell, values))} |")


def plot(rows: Rows, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    warm, cold = figure.subplots(1, 2, sharey=True)
    samplers = {
        "jaxrs": ("draws/s", "cold s", "o"),
        "NumPyro NUTS": ("NumPyro ESS/s", "NumPyro cold s", "s"),
        "BlackJAX NUTS, many chains": ("BlackJAX ESS/s", "BlackJAX cold s", "^"),
    }
    for label, (rate, seconds, marker) in samplers.items():
        warm.plot([row[rate] for row in rows.values()], list(rows), marker, label=label)
        cold.plot([row[seconds] for row in rows.values()], list(rows), marker)
    cold.plot([row["stanli cold s"] for row in rows.values()], list(rows), "d", label="stanli")
    warm.set(xscale="log", xlabel="warm: effective draws a second (more is better)")
    cold.set(xlim=(0, None), xlabel="cold: seconds to 4,000 draws (less is better)")
    warm.invert_yaxis()
    for axes in (warm, cold):
        axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
