"""What a failed block still lacks, and the BLER of its next round, from a map's numbers alone.
docs/harq.md has the equations, and `deploy/cpp/src/soft_bits.h` is the same in C++."""

import math

LOGISTIC_GAIN = 1.702  # as in `decision.belief`
_LEAST_STD_DB = 0.5  # of a round that failed, as in `decision.retransmission`
_MOST_RATE = 0.95  # of a modulation's bits, which is what a very strong round brings
_LEAST_STD_SHARE = 0.02  # of the bits that a block needs
_MOST_SURPLUS_STDS = 10.0
_TENTH_PROBIT = 1.2816


def logistic_bler(stds: float) -> float:
    """Of a block whose SINR lies so many deviations above its threshold."""
    return 1 / (1 + math.exp(min(max(LOGISTIC_GAIN * stds, -80.0), 80.0)))


class SoftBits:
    """The information that a block's rounds have left in the receiver. A symbol at the SINR x
    brings log₂(1 + x / gap) bits, with the gap at which the block's MCS has its threshold."""

    def __init__(
        self, order: int, code_rate: float, threshold_db: float, resent_worth: float, symbols: int
    ) -> None:
        """The first four are of its step, and `symbols` of its first round over all layers."""
        self.needed = order * code_rate * symbols
        self._gap_db = threshold_db - 10 * math.log10(2 ** (order * code_rate) - 1)
        self._most_bits = _MOST_RATE * order
        self._resent_worth = resent_worth
        self._held = 0.0
        self._std = 0.0

    def add_round(self, symbols: int, sinr_db: float, std_db: float) -> None:
        worth = self._worth() * symbols
        bits = self._bits_at(sinr_db)
        self._held += worth * bits
        self._std += worth * (bits - self._bits_at(sinr_db - max(std_db, _LEAST_STD_DB)))

    def bler_after(self, symbols: int, sinr_db: float, std_db: float) -> float:
        """Of one more round, given that those so far have failed."""
        worth = self._worth() * symbols
        half_bits = self._missing(0.5) / worth
        tenth_bits = self._missing(0.1) / worth
        if tenth_bits >= self._most_bits:
            return 1.0
        half_db = self._sinr_db_for(half_bits)
        width_db = (self._sinr_db_for(tenth_bits) - half_db) / _TENTH_PROBIT
        return logistic_bler((sinr_db - half_db) / math.hypot(std_db, width_db))

    def _worth(self) -> float:
        """Of a further bit. A repeat loses only by what is known already."""
        return 1 - (1 - self._resent_worth) * min(self._held / self.needed, 1.0)

    def _missing(self, share: float) -> float:
        """This share of such failed blocks lack more."""
        std = max(self._std, _LEAST_STD_SHARE * self.needed)
        surplus_stds = min((self._held - self.needed) / std, _MOST_SURPLUS_STDS)
        tail = share * logistic_bler(surplus_stds)
        return std * (math.log((1 - tail) / tail) / LOGISTIC_GAIN - surplus_stds)

    def _bits_at(self, sinr_db: float) -> float:
        return min(math.log2(1 + 10 ** ((sinr_db - self._gap_db) / 10)), self._most_bits)

    def _sinr_db_for(self, bits: float) -> float:
        return self._gap_db + 10 * math.log10(2**bits - 1)
