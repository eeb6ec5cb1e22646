"""A transport block's earlier rounds, and the waterfalls of its next one."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real
from linkadapt.decision import harq
from linkadapt.decision.soft_buffer import Sent
from linkadapt.model.curves.table import CerTable
from linkadapt.nr.segmentation import TransportBlock, resegment

MAX_EARLIER_ROUNDS = 7
# The bits per resource element and layer up to which each order needs least SNR, as in the tables.
_BEST_UP_TO = {1: 0.3, 2: 1.3, 4: 2.6, 6: 5.2, 8: np.inf}


class HarqHistory(NamedTuple):
    """Rounds that have failed."""

    block: TransportBlock  # as it was first sent
    rounds: tuple[Sent, ...] = ()
    sinrs_db: tuple[float, ...] = ()  # each one's effective SINR
    std_db: float = 0.0  # of an error that those share

    def sent(self, order: int, data_res: int, num_layers: int, rv: int) -> Sent:
        """A round of this block's shortest code block."""
        code = resegment(self.block, order, data_res, num_layers).codes[0]
        return Sent(code.coded_bits, order, rv)

    def after(self, sent: Sent, sinr_db: float, std_db: float) -> "HarqHistory":
        count = len(self.rounds)
        mean_std_db = (count * self.std_db + std_db) / (count + 1)
        return HarqHistory(self.block, (*self.rounds, sent), (*self.sinrs_db, sinr_db), mean_std_db)

    def missing_bits(self, table: CerTable) -> float:
        """Roughly the information that the next round must bring, over all code blocks."""
        code, count = self.block.codes[0], len(self.block.codes)
        return count * harq.missing_bits(table, code, self.rounds, self.sinrs_db, self.std_db)

    def snr_nodes_db(self, table: CerTable, sent: Sent, earlier_db: Real | None = None) -> Real:
        """As `harq.snr_nodes_db`, for one link at `sinrs_db` unless there are `earlier_db`."""
        earlier_db = np.array([self.sinrs_db]) if earlier_db is None else earlier_db
        code, count = self.block.codes[0], len(self.block.codes)
        return harq.snr_nodes_db(table, code, count, (*self.rounds, sent), earlier_db, self.std_db)


class Resend(NamedTuple):
    """A retransmission that is to be granted."""

    history: HarqHistory
    rv: int
    orders: tuple[int, ...]  # the modulation orders that it may have, rising

    def likely_orders(self, table: CerTable, data_res: int, num_layers: int) -> list[int]:
        """The one that suits the missing bits, and the first round's, which covers more of the
        buffer where that matters."""
        if len(self.orders) == 1:
            return list(self.orders)
        efficiency = self.history.missing_bits(table) / (data_res * num_layers)
        suited = next((m for m in self.orders if efficiency <= _BEST_UP_TO[m]), self.orders[-1])
        return sorted({suited, self.history.rounds[0].modulation_order} & set(self.orders))
