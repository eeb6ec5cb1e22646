"""Bar charts as inline SVG, so that a report is one file with no script."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 480
_HEIGHT = 262
_LEFT = 46  # these four bound the bars
_RIGHT = _WIDTH - 8
_TOP = 26
_BOTTOM = _HEIGHT - 68
_CHARACTER_WIDTH = 6.5
_MOST_LABEL_CHARS = 9
_MOST_BAR_WIDTH = 44
_TICKS = 4


class BarChart(NamedTuple):
    labels: Sequence[str]  # along the horizontal axis
    series: Mapping[str, Sequence[float]]  # by name, a value or NaN for each label
    counts: Sequence[int]  # the blocks behind each label
    axis: str  # what the labels are
    unit: str

    def by_label(self) -> "BarChart":
        """With numbers in their order, and other labels by the alphabet."""
        order = sorted(range(len(self.labels)), key=lambda n: (len(self.labels[n]), self.labels[n]))
        return self._replace(
            labels=[self.labels[n] for n in order],
            series={name: [values[n] for n in order] for name, values in self.series.items()},
            counts=[self.counts[n] for n in order],
        )

    def svg(self) -> str:
        return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(self._parts())}</svg>'

    def _parts(self) -> Iterator[str]:
        values = [v for series in self.series.values() for v in series if not math.isnan(v)]
        ticks = _ticks(min([0.0, *values]), max([0.0, *values]))

        def y_of(value: float) -> float:
            return _BOTTOM - (_BOTTOM - _TOP) * (value - ticks[0]) / (ticks[-1] - ticks[0])

        for tick in ticks:
            y = y_of(tick)
            yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y:.1f}" y2="{y:.1f}"/>'
            yield _text(_LEFT - 5, y + 4, f"{tick:g}", "end")
        yield _text(_LEFT - 5, 12, self.unit, "end")
        yield _text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, self.axis, "middle")
        pitch = (_RIGHT - _LEFT) / len(self.labels)
        width = min(0.8 * pitch / len(self.series), _MOST_BAR_WIDTH)
        for place, (name, series) in enumerate(self.series.items()):
            if len(self.series) > 1:
                x = _LEFT + 12 + 130.0 * place
                yield f'<rect class="series{place}" x="{x}" y="3" width="10" height="10"/>'
                yield _text(x + 14, 12, name, "start")
            for index, value in enumerate(series):
                if math.isnan(value):
                    continue
                x = _LEFT + pitch * (index + 0.5) + width * (place - len(self.series) / 2)
                top, bottom = sorted((y_of(0), y_of(value)))
                tip = (
                    f"{self.labels[index]}: {value:.1f} {self.unit}, {self.counts[index]:,} blocks"
                )
                yield (
                    f'<rect class="series{place}" x="{x:.1f}" y="{top:.1f}" width="{width:.1f}" '
                    f'height="{max(bottom - top, 1):.1f}"><title>{escape(tip)}</title></rect>'
                )
        yield from self._labels(pitch)

    def _labels(self, pitch: float) -> Iterator[str]:
        labels = [
            label if len(label) <= _MOST_LABEL_CHARS else label[: _MOST_LABEL_CHARS - 1] + "…"
            for label in self.labels
        ]
        is_slanted = max(map(len, labels)) * _CHARACTER_WIDTH > pitch
        for index, label in enumerate(labels):
            x = _LEFT + pitch * (index + 0.5)
            if is_slanted:
                turn = f"rotate(-45 {x:.1f} {_BOTTOM + 10})"
                yield f'<g transform="{turn}">{_text(x, _BOTTOM + 14, label, "end")}</g>'
            else:
                yield _text(x, _BOTTOM + 16, label, "middle")


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _ticks(low: float, high: float) -> list[float]:
    """Round ones that span this range."""
    high = max(high, low + 1)
    decade = 10 ** math.floor(math.log10((high - low) / _TICKS))
    step = next(n * decade for n in (1, 2, 5, 10) if n * decade * _TICKS >= high - low)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]
