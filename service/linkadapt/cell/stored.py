"""The opaque fields of `CellState`, in the version that is written."""

import numpy as np

from linkadapt.arrays import Real, Record, Records, zeros
from linkadapt.cell.layout import Field, Layout
from linkadapt.checks import MAX_SLOT, MAX_UINT32
from linkadapt.decision.belief import CELLS, HYPOTHESES
from linkadapt.learning import context, receiver_table
from linkadapt.learning.account import Standing
from linkadapt.learning.credit import MAX_CREDIT, MAX_DEBT, PROBE_GAP_GRANTS
from linkadapt.learning.forecast import DEPTH, History
from linkadapt.learning.kriging import NUM_PREDICTIONS
from linkadapt.learning.outer_loop import OuterLoop
from linkadapt.learning.receiver_table import KNOTS, Table
from linkadapt.nr.tbs import MAX_PRBS

FAR_DB = 1e4


class StoredLoop(Record):
    loop: OuterLoop
    standing: Standing


def _series(name: str) -> tuple[Field, ...]:
    return (
        Field(f"{name}.count", "u1", 0, DEPTH),
        Field(f"{name}.levels.slot", "<i8", 0, 2 * MAX_SLOT, (DEPTH,)),
        Field(f"{name}.levels.value_db", "<f4", -FAR_DB, FAR_DB, (DEPTH,)),
        Field(f"{name}.levels.shape_db", "<f4", -FAR_DB, FAR_DB, (DEPTH,)),
        Field(f"{name}.levels.start_prb", "<i2", 0, MAX_PRBS, (DEPTH,)),
        Field(f"{name}.levels.end_prb", "<i2", 0, MAX_PRBS, (DEPTH,)),
        Field(f"{name}.mean_db", "<f8", -FAR_DB, FAR_DB),
        Field(f"{name}.mean_shape_db", "<f8", -FAR_DB, FAR_DB),
        Field(f"{name}.spread_db", "<f8", 0, FAR_DB),
        Field(f"{name}.excess_power", "<f8", 0, FAR_DB),
        Field(f"{name}.mean_weight", "<f8", 0, 1e5),
        Field(f"{name}.num_scored", "<f8", 0, 1e5),
        Field(f"{name}.scaled_error", "<f4", 0, 1e12, (NUM_PREDICTIONS,)),
        Field(f"{name}.log_std", "<f4", -20, 20, (NUM_PREDICTIONS,)),
    )


_HISTORY = Layout(
    *_series("estimates"),
    *_series("sinrs"),
    Field("is_paired", "u1", 0, 1),
    Field("lead_slots", "<u2", 0, 2**15),
)
_LOOP = Layout(
    Field("loop.mass", "<f4", 1e-30, 2, (3, HYPOTHESES)),
    Field("loop.outage", "<f4", 0, 2, (CELLS,)),
    Field("loop.anchor_db", "<f8", -FAR_DB, FAR_DB),
    Field("loop.mean_db", "<f8", -30, 30),
    Field("loop.std_db", "<f8", 0, 30),
    Field("loop.ceiling_share", "<f8", 0, 2),
    Field("loop.num_crcs", "<u4", 0, MAX_UINT32),
    Field("loop.is_measured", "u1", 0, 1),
    Field("standing.missed_share", "<f8", 0, 1),
    Field("standing.has_settled", "u1", 0, 1),
    Field("standing.credit.nacks", "<f8", -MAX_DEBT, MAX_CREDIT),
    Field("standing.credit.probe_wait", "u1", 0, PROBE_GAP_GRANTS),
)
_MOST_WEIGHT = 1e4
_CONTEXT = Layout(
    Field("weights", "<f4", -_MOST_WEIGHT, _MOST_WEIGHT, (context.ROWS, context.DETECTOR))
)
_DETECTOR = Layout(Field("weights", "<f4", -_MOST_WEIGHT, _MOST_WEIGHT, (context.ROWS,)))
_TABLE = Layout(
    Field("usual_knot", "<f4", 0, KNOTS - 1),
    Field("log_likelihood", "<f4", receiver_table.LEAST_LOG_LIKELIHOOD, 0, receiver_table.SHAPE),
)

write_history = _HISTORY.write
write_loop = _LOOP.write


def read_history(content: bytes) -> Records[History]:
    history: Records[History] = _HISTORY.read_into(zeros(History, 1), content)
    for series in (history["estimates"], history["sinrs"]):
        if (series["levels"]["end_prb"] < series["levels"]["start_prb"]).any():
            raise ValueError("is damaged: it holds numbers out of range")
    return history


def read_loop(content: bytes) -> Records[StoredLoop]:
    return _LOOP.read_into(zeros(StoredLoop, 1), content)  # type: ignore[no-any-return]


def write_weights(weights: Real) -> bytes:
    """Of the context, without its detectors' or of one detector."""
    return weights.astype("<f4").tobytes()


def read_context(content: bytes) -> Real:
    weights: Real = _CONTEXT.read(content)["weights"]
    if weights[context.USUAL, context.CONSTANT] < 0:
        raise ValueError("is damaged: it holds numbers out of range")
    return weights


def read_detector(content: bytes) -> Real:
    return _DETECTOR.read(content)["weights"]  # type: ignore[no-any-return]


def write_table(table: Table) -> bytes:
    return np.append(table.usual_knot, table.log_likelihood).astype("<f4").tobytes()


def read_table(content: bytes, num_ues: int) -> Table:
    stored = _TABLE.read(content)
    return Table(stored["log_likelihood"].astype(np.float32), num_ues, float(stored["usual_knot"]))
