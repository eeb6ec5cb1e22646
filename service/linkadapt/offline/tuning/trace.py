"""A cell's transmissions, with all that is needed to replay them at any MCS."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from linkadapt.admission import admit, scaled_report
from linkadapt.arrays import Real, Record, Records, dtype_of, from_bytes, zeros
from linkadapt.cell.cell import Cell
from linkadapt.cell.quota import Quota, StateLimits
from linkadapt.channel.receiving import receive
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.learning.estimates import describe_puschs
from linkadapt.learning.pusch import Pusch
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.tuning import as_record
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.offline.runner import Result
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.fields import SRS_REPORT
from linkadapt.slot.groups import read_group
from linkadapt.values import Group, SrsReport

_ByOrder = Annotated[Real, (np.float64, (len(ALL_ORDERS),))]


class Recorded(Record):
    """One transmission of one layer."""

    ue: int
    known_from: int  # the first row whose grant knows how this one went
    is_counted: bool
    is_granted: bool  # or else its MCS was not chosen, and only its SINR comes back

    # What its estimate said. `pusch.gain_db` is at a `mean_error_weight` of 0.
    pusch: Pusch
    by_mean_error_db: float  # what a weight of 1 adds to it
    by_order_db: (
        _ByOrder  # the effective SINR of each modulation order, over the level and the gain
    )
    estimate_std_db: float

    # What it met.
    true_db: _ByOrder  # the effective SINR
    is_lost: bool  # whatever its MCS
    luck_stds: float  # it decodes with more headroom than this
    has_sinr: bool
    sinr_db: float


class Trace(NamedTuple):
    """Of one cell, in the order of its grants."""

    rows: Records[Recorded]
    mcs_table: str
    target_bler: float

    def as_result(self) -> Result:
        return {
            "rows": np.frombuffer(self.rows.tobytes(), np.uint8),
            "mcs_table": np.array(self.mcs_table),
            "target_bler": np.array(self.target_bler),
        }

    @classmethod
    def of(cls, result: Mapping[str, Any]) -> "Trace":
        rows = from_bytes(Recorded, [result["rows"].tobytes()])
        return cls(rows, str(result["mcs_table"]), float(result["target_bler"]))


ROW_BYTES = dtype_of(Recorded).itemsize  # A kept trace holds only while this stays the same.


def effective_by_order_db(sinr_db: Real) -> Real:
    """From [..., samples] to [..., orders]. A saturated BMDR gives the lowest sample."""
    by_order = [awgn_snr_db(order, awgn_bmdr(order, sinr_db).mean(-1)) for order in ALL_ORDERS]
    return np.asarray(np.maximum(np.stack(by_order, -1), sinr_db.min(-1, keepdims=True)))


def rows_without_srs(slots: Sequence[int], start_prbs: Any, num_prbs: Any) -> Records[Recorded]:
    """Of lone UEs at full power with no estimate, whose channel is flat as far as they know."""
    rows = zeros(Recorded, len(slots))
    pusch = rows["pusch"]
    pusch["slot"] = slots
    pusch["start_prb"] = start_prbs
    pusch["num_prbs"] = num_prbs
    pusch["num_layers"] = 1
    pusch["group_layers"] = 1
    pusch["full_power_prbs"] = np.inf
    pusch["level"]["slot"] = NONE
    pusch["level"]["start_prb"] = start_prbs
    pusch["level"]["end_prb"] = np.add(start_prbs, num_prbs)
    rows["is_granted"][:] = True
    rows["is_counted"][:] = True
    return rows


class SrsDescriber:
    """Takes groups along the request path as far as their `Pusch`s."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._cell = Cell(Quota(StateLimits()), lambda: 0.0)
        self._weights = [as_record({"ageing.mean_error_weight": weight}) for weight in (0.0, 1.0)]

    def store(self, report: SrsReport) -> None:
        row = SRS_REPORT.read(report)
        self._cell.store([(row.ue_id, scaled_report(row, row.ue_id, self._cell))])

    def rows_of(self, groups: Sequence[Group], slot: int) -> Records[Recorded]:
        """With all that the reports say of each UE of these groups."""
        configuration = self._configuration
        requests = [read_group(group, configuration, slot) for group in groups]
        for request in requests:
            admit(request, self._cell, configuration.mcs_tables)
        columns = SlotColumns.of(requests)
        channels = receive(columns.groups, columns.ues, columns.sources, configuration.receiver)
        by_mean, by_error = (
            describe_puschs(columns.groups, columns.ues, columns.sources, channels, tuning)
            for tuning in self._weights
        )
        rows = zeros(Recorded, len(by_mean))
        rows["ue"][:] = columns.ues["ue_id"]
        rows["pusch"][:] = by_mean
        rows["by_mean_error_db"][:] = by_error["gain_db"] - by_mean["gain_db"]
        for index, (first_sample, samples, layers) in enumerate(channels.groups.tolist()):
            ues = slice(requests[index].first_ue, requests[index].first_ue + layers)
            sinr_db = channels.lmmse_sinr_db[first_sample : first_sample + samples, :layers]
            rows["by_order_db"][ues] = effective_by_order_db(sinr_db.T)
            rows["estimate_std_db"][ues] = channels.losses["std_db"][index, :layers]
        rows["by_order_db"][:] -= (by_mean["level"]["value_db"] + by_mean["gain_db"])[:, None]
        return rows


def mark_feedback(
    rows: Records[Recorded], slots: Any, lag_slots: int, rng: np.random.Generator
) -> None:
    """Fills `known_from` and `luck_stds`. A grant knows the transmissions `lag_slots` before it."""
    rows["known_from"][:] = np.searchsorted(slots, np.add(slots, lag_slots))
    rows["luck_stds"][:] = rng.standard_normal(len(rows))
