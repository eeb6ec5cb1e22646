"""Which codes the CER table simulates, and with how many trials."""

from dataclasses import dataclass

from linkadapt.nr.mcs import MODULATION_ORDERS
from linkadapt.nr.segmentation import Code
from linkadapt.offline.tables.waterfall import WaterfallSpec


@dataclass(frozen=True)
class Grid:
    """By base graph: the code blocks' rates and lengths, CRC bits included."""

    rates: dict[int, tuple[float, ...]]
    info_bits: dict[int, tuple[int, ...]]
    lowest_cer: float
    effort: float


# Base graph 1 carries nothing under 293 payload bits or rate 1/4 (TS 38.212 clause 6.2.2).
# fmt: off
GRIDS = {
    "full": Grid(
        rates={
            1: (0.22, 0.33, 0.42, 0.5, 0.58, 0.67, 0.74, 0.8, 0.85, 0.885, 0.91, 0.93, 0.95),
            2: (0.025, 0.07, 0.13, 0.2, 0.26, 0.33, 0.42, 0.5, 0.58, 0.67, 0.75, 0.82, 0.88,
                0.92, 0.95),
        },
        info_bits={
            1: (320, 552, 1000, 2000, 4000, 8448),
            2: (40, 64, 112, 184, 304, 520, 1000, 2000, 3840),
        },
        lowest_cer=1e-3,
        effort=1.0,
    ),
    "quick": Grid(
        rates={1: (0.22, 0.67, 0.95), 2: (0.025, 0.33, 0.67, 0.95)},
        info_bits={1: (320, 2000), 2: (40, 520)},
        lowest_cer=3e-2,
        effort=0.02,
    ),
}
# fmt: on


def grid_code(graph: int, order: int, rate: float, info_bits: int) -> Code:
    """The code nearest a grid point. Its length gives way, since its rate matters more."""
    symbols = int(info_bits / rate / order)
    return Code(graph, int(symbols * order * rate), symbols * order, order)


def grid_specs(grid: Grid, seed: int) -> dict[tuple[int, int, float, int], WaterfallSpec]:
    """By (base graph, modulation order, rate, info bits).

    A short code gets more trials: they are cheap, and its shallow curve needs them.
    """
    return {
        (graph, order, rate, bits): WaterfallSpec(
            grid_code(graph, order, rate, bits),
            seed,
            grid.lowest_cer,
            max_trials=round(grid.effort * min(max(1.5e7 / bits, 6_000), 100_000)),
            max_errors=round(max(grid.effort * min(1e5 / bits, 400), 30)),
        )
        for graph in grid.rates
        for order in MODULATION_ORDERS
        for rate in grid.rates[graph]
        for bits in grid.info_bits[graph]
    }
