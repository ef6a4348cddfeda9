"""Tables from runs under two allocators. Of each ratio, the less favourable one counts."""

import statistics
from dataclasses import dataclass, field

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Ratio:
    """A peer's time over ours; or with `is_cost`, one of our times over another."""

    value: float
    is_cost: bool = False

    def worse(self, other):
        return (max if self.is_cost else min)(self, other, key=lambda ratio: ratio.value)

    def __str__(self):
        return f"{self.value:.{0 if self.value >= 20 else 1 if self.value >= 2 else 2}f}×"


@dataclass
class Table:
    """`plotted` names the column of ratios that goes into the picture."""

    title: str
    columns: list
    plotted: str = ""
    rows: list = field(default_factory=list)

    def add(self, *cells):
        self.rows.append([cell if isinstance(cell, Ratio) else str(cell) for cell in cells])

    def merged(self, other):
        """These times, with the worse of both tables' ratios."""
        rows = [
            [a.worse(b) if isinstance(a, Ratio) else a for a, b in zip(*pair, strict=True)]
            for pair in zip(self.rows, other.rows, strict=True)
        ]
        return Table(self.title, self.columns, self.plotted, rows)

    def ratios(self, column):
        place = self.columns.index(column)
        return {row[0]: row[place].value for row in self.rows if isinstance(row[place], Ratio)}

    def __str__(self):
        columns = [self.ratios(column).values() for column in self.columns[1:]]
        rows = [self.columns, ["---"] * len(self.columns), *self.rows]
        if any(len(ratios) > 1 for ratios in columns):
            for name, summary in ("geometric mean", statistics.geometric_mean), ("lowest", min):
                rows.append([name, *(Ratio(summary(each)) if each else "" for each in columns)])
        return f"\n### {self.title}\n\n" + "\n".join(f"| {' | '.join(map(str, r))} |" for r in rows)


def plot(tables, path):
    bars = {f"{table.title}, {table.plotted}": table.ratios(table.plotted) for table in tables}
    figure = Figure(figsize=(9, 1 + 0.22 * sum(map(len, bars.values()))), layout="constrained")
    axes = figure.subplots()
    for label, cases in bars.items():
        axes.bar_label(axes.barh(list(cases), list(cases.values()), label=label), fmt=" %.1f×")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="the peer's time over torchrtr's", xlim=(0.5, 3000))
    axes.margins(y=0.01)
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
