"""The PUSCH's demodulation reference signal (TS 38.211 clause 6.4.1.1)."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

MAX_DMRS_SYMBOLS = 4
_SUBCARRIERS = 12  # of a PRB, which the CDM groups share


@dataclass(frozen=True, slots=True)
class Dmrs:
    """Each field means what it does in the proto file."""

    config_type: int = 1
    num_symbols: int = 1
    cdm_groups_without_data: int = 2
    boost_db: float | None = None

    @property
    def num_cdm_groups(self) -> int:
        return 2 if self.config_type == 1 else 3

    @property
    def num_ports(self) -> int:
        """The most layers that it tells apart: two in each CDM group without data, and twice as
        many if its symbols can come in pairs (tables 6.4.1.1.3-1 and -2)."""
        return 2 * self.cdm_groups_without_data * (2 if self.num_symbols % 2 == 0 else 1)

    @property
    def pilots_per_prb(self) -> int:
        """Of one port, in one symbol."""
        return _SUBCARRIERS // self.num_cdm_groups

    @property
    def res_per_prb(self) -> int:
        """The resource elements that carry no data."""
        return self.num_symbols * self.cdm_groups_without_data * self.pilots_per_prb

    @property
    def boost(self) -> float:
        """A pilot's power over that of data. By TS 38.214 table 6.2.2-1, it takes over the power
        of the CDM groups that its port leaves empty."""
        return self.cdm_groups_without_data if self.boost_db is None else 10 ** (self.boost_db / 10)

    @property
    def energy_per_prb(self) -> float:
        """Of one port's pilots, in resource elements of data."""
        return self.num_symbols * self.pilots_per_prb * self.boost

    @property
    def cover_spacing(self) -> int:
        """The subcarriers from one pilot to the other of a cover code."""
        return 2 if self.config_type == 1 else 1


@cache
def implied_dmrs(res_per_prb: int) -> Dmrs:
    """The usual pattern that takes this many resource elements, or else the nearest below it.

    A caller that counts fewer than any pattern takes gets the usual one of one symbol.
    """
    patterns = [
        Dmrs(config_type, symbols, groups)
        for config_type, most_groups in ((1, 2), (2, 3))
        for groups in range(most_groups, 0, -1)
        for symbols in range(1, MAX_DMRS_SYMBOLS + 1)
    ]
    fitting = [pattern for pattern in patterns if pattern.res_per_prb <= res_per_prb]
    return max(fitting, key=lambda pattern: pattern.res_per_prb, default=Dmrs())


class Port(NamedTuple):
    """A row of table 6.4.1.1.3-1 or 6.4.1.1.3-2."""

    first_subcarrier: int  # Δ
    frequency_sign: int  # w_f(1)
    time_sign: int  # w_t(1). A port with −1 needs pairs of DMRS symbols.


def port_of(dmrs: Dmrs, number: int) -> Port:
    later, place = divmod(number, 2 * dmrs.num_cdm_groups)
    cdm_group, second = divmod(place, 2)
    return Port(cdm_group * (1 if dmrs.config_type == 1 else 2), 1 - 2 * second, 1 - 2 * later)


def pilot_pairs(dmrs: Dmrs, port: Port, num_prbs: int) -> range:
    """The first subcarrier of each of a port's cover codes: k = 4n + Δ, or 6n + Δ for type 2."""
    return range(port.first_subcarrier, _SUBCARRIERS * num_prbs, 2 * dmrs.num_cdm_groups)
