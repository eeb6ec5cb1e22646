"""A replay as one HTML file. It loads nothing and runs no script, and all text in it is escaped."""

from collections.abc import Iterable, Iterator
from html import escape

from linkadapt.diagnosis.puschs import Totals
from linkadapt.replay import verdict
from linkadapt.replay.plots import plots_of
from linkadapt.replay.result import Replay, ReplayedCell

_MOST_CELLS = 32  # that get plots
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1280px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.5em; } h2 { font-size: 1.2em; margin-top: 1.6em; }
h3 { font-size: 1em; margin: 0; }
p, ul { max-width: 56em; }
.lead { font-size: 1.15em; font-weight: 600; }
.plots { display: grid; gap: 1em;
         grid-template-columns: repeat(auto-fill, minmax(min(100%, 360px), 1fr)); }
figure { margin: 0; padding: 0.8em; border: 1px solid #d8dde4; border-radius: 6px; }
figure p { margin: 0.2em 0 0.6em; font-size: 0.85em; color: #556070; min-height: 2.9em; }
svg text { font-size: 12px; fill: #3a4554; } svg line { stroke: #e2e6eb; }
.series0 { fill: #3d6fb4; } .series1 { fill: #e08a2e; }
</style>"""


def report_html(replay: Replay, file_name: str) -> str:
    title = escape(f"linkadapt replay of {file_name}")
    lead, *assumptions = verdict.gain_sentences(replay)
    parts = [
        _HEAD,
        f"<title>{title}</title>",
        f"<h1>{title}</h1>",
        f"<p>{escape(verdict.summary(replay))}</p>",
        f'<p class="lead">{escape(lead)}</p>',
        *[f"<p>{escape(sentence)}</p>" for sentence in assumptions],
        *_list("Findings", verdict.finding_sentences(replay)),
        *_list("Notes", verdict.note_sentences(replay)),
    ]
    busiest = sorted(replay.cells, key=lambda cell: -len(cell.puschs))[:_MOST_CELLS]
    if len(busiest) < len(replay.cells):
        parts.append(f"<p>Only the {_MOST_CELLS} busiest cells have plots.</p>")
    for cell in sorted(busiest, key=lambda cell: (len(cell.name), cell.name)):
        parts += _section(cell, replay)
    return "\n".join([*parts, "</html>\n"])


def _list(heading: str, sentences: Iterable[str]) -> Iterator[str]:
    if items := "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences):
        yield f"<h2>{heading}</h2><ul>{items}</ul>"


def _section(cell: ReplayedCell, replay: Replay) -> Iterator[str]:
    totals = Totals.of(cell.puschs)
    bler = (
        "" if totals.first_bler is None else f"{totals.first_bler:.1%} of its first rounds failed. "
    )
    yield f"<h2>Cell {escape(cell.name)}</h2>"
    yield (
        f"<p>{bler}A resource element delivered {totals.bits_per_resource_element:.2f} bits. "
        "Point at a bar for its figures.</p>"
    )
    yield '<div class="plots">'
    for plot in plots_of(cell, replay):
        chart = plot.chart.svg() if plot.chart else "<p>The file has too little for this plot.</p>"
        yield f"<figure><h3>{escape(plot.title)}</h3><p>{escape(plot.caption)}</p>{chart}</figure>"
    yield "</div>"
