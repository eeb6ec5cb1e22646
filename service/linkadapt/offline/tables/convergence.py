"""Builds the table of `model.curves.convergence`. It depends only on the base graphs, so it is part
of the package and not of a bundle.

    python -m linkadapt.offline.tables.convergence

It draws HARQ histories, mostly at the SINR at which they just decode, and density evolution tells
how far each one's columns are from converging. The histories are then halved again and again along
their widest spread, and a plane is fitted to each of the last parts.
"""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Real, Records, dtype_of
from linkadapt.checks import MAX_ROUNDS
from linkadapt.decision.retransmission import HarqHistories, HarqHistory, Resend, SentRound
from linkadapt.decision.soft_buffer import (
    FailedBlock,
    Round,
    SoftBuffer,
    cover,
    find_erasures,
    information,
)
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.convergence import FILE, MAX_COLUMNS
from linkadapt.model.stored import Provenance
from linkadapt.nr.base_graphs import NUM_COLUMNS
from linkadapt.nr.mcs import PRECODED_TABLES, STANDARD_TABLES
from linkadapt.nr.rate_matching import CircularBuffer
from linkadapt.nr.segmentation import Code, count_code_blocks
from linkadapt.offline.tables.density_evolution import Protograph, converges

COMMAND = "python -m linkadapt.offline.tables.convergence"
SEED = 1
_HISTORIES = 500_000  # for each base graph
_DEPTH = 10  # of the tree
_PASSES = 4  # of a search, each of which cuts its range by LANES + 1
_NEAR = 0.01  # A history counts by 1 / (1 + (its shortfall / this)²).
_RIDGE = 1e-3  # pulls a part's plane towards that of the part which it came from
_TABLES = (*STANDARD_TABLES.values(), PRECODED_TABLES["qam64_low_se"][True])
_BUFFER = dtype_of(SoftBuffer)


def draw_history(base_graph: int, rng: np.random.Generator) -> HarqHistory:
    """With SINRs relative to the first round's. A third are `harq`'s references: one long round."""
    while True:
        table = _TABLES[rng.integers(len(_TABLES))]
        mcs, prbs = table[rng.integers(len(table))], round(math.exp(rng.uniform(0, math.log(275))))
        layers, res_per_prb = int(rng.choice([1, 1, 2, 4])), int(rng.integers(100, 157))
        history = HarqHistory.of_grant(mcs, prbs, res_per_prb, layers)
        if history.base_graph == base_graph:
            break
    first = SentRound(mcs.modulation_order, prbs * res_per_prb, layers, 0, 0.0)
    if rng.random() < 1 / 3:
        count, info_bits = count_code_blocks(history.tbs_bits, base_graph)
        buffer_bits = CircularBuffer.of(Code(base_graph, info_bits, 0, 0)).size
        bits = min(info_bits / mcs.code_rate * rng.uniform(1, 4), buffer_bits)
        order = max(mcs.modulation_order, 2)
        return history.after(SentRound(order, round(bits / order) * count, 1, 0, 0.0))
    history = history.after(first._replace(rv=int(rng.choice(4, p=[0.94, 0.02, 0.02, 0.02]))))
    rounds = rng.choice([2, 3, 4, int(rng.integers(5, MAX_ROUNDS + 1))], p=[0.6, 0.22, 0.13, 0.05])
    for _ in range(rounds - 1):
        order = first.modulation_order if rng.random() < 0.5 else 2 * int(rng.integers(1, 5))
        share = 1.0 if rng.random() < 0.3 else math.exp(rng.uniform(-3, 1.2))
        sinr_db = rng.normal(0, 3) if rng.random() < 0.5 else rng.uniform(-30, 10)
        data_res = math.ceil(share * first.data_res)
        history = history.after(SentRound(order, data_res, layers, int(rng.integers(4)), sinr_db))
    return history


def labelled_erasures(base_graph: int, count: int, rng: np.random.Generator) -> tuple[Real, Real]:
    """[count, MAX_COLUMNS], and each one's shortfall by density evolution."""
    histories = HarqHistories.of([Resend(draw_history(base_graph, rng), 0) for _ in range(count)])
    jitters_db = rng.normal(0, 1, count) * rng.choice([0.05, 0.5, 4], count, p=[0.7, 0.2, 0.1])
    return _label(Protograph.of(base_graph), *histories, jitters_db, rng.uniform(0.9, 1.1, count))


@generic_kernel
def _label(
    graph: Protograph,
    blocks: Records[FailedBlock],
    rounds: Records[Round],
    jitters_db: Real,
    efficiencies: Real,
) -> tuple[Real, Real]:
    """Each history's SINRs are raised until it converges, and then by its jitter."""
    erasures, shortfalls = np.zeros((len(blocks), MAX_COLUMNS), np.float32), np.empty(len(blocks))
    buffer: Any = np.empty(1, _BUFFER)
    lanes = np.empty((MAX_COLUMNS, LANES), np.float32)
    messages = np.empty((len(graph.columns), LANES), np.float32)
    for index in range(len(blocks)):
        block, row = blocks[index], erasures[index, : graph.num_columns]
        sent = rounds[block.first_round : block.first_round + block.num_rounds]
        cover(sent, block.buffer_bits, buffer[0])
        low_db, high_db = -30.0, 35.0
        for _ in range(2):
            for lane in range(LANES):
                gain_db = low_db + (lane + 1) * (high_db - low_db) / (LANES + 1)
                _fill_erasures(block, sent, gain_db, efficiencies[index], buffer[0], row)
                lanes[: len(row), lane] = np.maximum(row, 1e-9)
            low_db, high_db = _narrowed(graph, lanes, messages, low_db, high_db)
        gain_db = (low_db + high_db) / 2 + jitters_db[index]
        _fill_erasures(block, sent, gain_db, efficiencies[index], buffer[0], row)
        low, high = -1.0, 1.0
        for _ in range(_PASSES):
            falls = low + (simd.lane_numbers() + 1) * ((high - low) / (LANES + 1))
            for column in range(len(row)):
                erased = row[column] - falls * (column < graph.info_columns)
                simd.store(lanes, column * LANES, simd.clip(erased, 1e-9, 1.0))
            low, high = _narrowed(graph, lanes, messages, low, high)
        shortfalls[index] = (low + high) / 2
    return erasures, shortfalls


@generic_kernel
def _fill_erasures(
    block: FailedBlock,
    rounds: Records[Round],
    gain_db: float,
    efficiency: float,
    buffer: SoftBuffer,
    erasures: Real,
) -> None:
    information(buffer, rounds["sinr_db"] + gain_db)
    find_erasures(block, buffer, efficiency, erasures)


@generic_kernel
def _narrowed(
    graph: Protograph, erasures: Real, messages: Real, low: float, high: float
) -> tuple[float, float]:
    """The lanes lie evenly between `low` and `high`. Returns the two between which it converges."""
    failing, step = (
        LANES - simd.total(converges(graph, erasures, messages)),
        (high - low) / (LANES + 1),
    )
    return low + failing * step, low + (failing + 1) * step


def fit_tree(erasures: Real, shortfalls: Real, depth: int = _DEPTH) -> Real:
    """One base graph's part of a `ConvergenceTable`. Its weights fit half precision."""
    planes = np.zeros((2 ** (depth + 1) - 1, MAX_COLUMNS + 1))
    importance = 1 / (1 + (shortfalls / _NEAR) ** 2) + 1e-3

    def fit(node: int, members: Any, prior: Real) -> None:
        x, y, weight = erasures[members].astype(float), shortfalls[members], importance[members]
        mean_x, mean_y = weight @ x / weight.sum(), weight @ y / weight.sum()
        x -= mean_x
        spread = x.T @ (x * weight[:, None])
        slopes = np.linalg.solve(
            spread + _RIDGE * np.eye(MAX_COLUMNS), x.T @ (weight * (y - mean_y)) + _RIDGE * prior
        )
        is_leaf = 2 * node + 1 >= len(planes)
        normal = (slopes if is_leaf else np.linalg.eigh(spread)[1][:, -1]).astype(np.float16)
        heights = x @ normal
        middle = mean_y if is_leaf else -np.median(heights)
        planes[node] = [*normal, middle - mean_x @ normal]
        if not is_leaf:
            rising = members[heights.argsort(kind="stable")]
            fit(2 * node + 1, rising[: len(rising) // 2], slopes)
            fit(2 * node + 2, rising[len(rising) // 2 :], slopes)

    fit(0, np.arange(len(erasures)), np.zeros(MAX_COLUMNS))
    return planes


def main() -> None:
    rng = np.random.default_rng(SEED)
    table = np.stack(
        [fit_tree(*labelled_erasures(graph, _HISTORIES, rng)) for graph in NUM_COLUMNS]
    )
    np.savez_compressed(
        FILE,
        weights=table[..., :-1].astype(np.float16),
        constants=table[..., -1].astype(np.float32),
        provenance=Provenance.now(COMMAND, SEED).model_dump_json(),
    )


if __name__ == "__main__":
    main()
