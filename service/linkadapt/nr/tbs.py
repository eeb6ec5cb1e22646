"""Transport block size (TS 38.214 clauses 6.1.4.2 and 5.1.3.2)."""

import math
from dataclasses import dataclass

import numpy as np

from linkadapt.nr.dmrs import Dmrs, implied_dmrs
from linkadapt.nr.mcs import Mcs

SUBCARRIERS_PER_PRB = 12
MAX_PRBS = 275

# Table 5.1.3.2-1
# fmt: off
SMALL_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32),
    808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352,
    *range(1416, 1929, 64), 2024, 2088, 2152, 2216, 2280, *range(2408, 2857, 64),
    2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)
# fmt: on
# At n: the first of those that holds 8n bits.
_SMALL_SIZE_FOR_BYTES = np.array(SMALL_SIZES)[np.searchsorted(SMALL_SIZES, range(0, 3825, 8))]


@dataclass(frozen=True, slots=True)
class Allocation:
    """The PUSCH resources that a group of UEs shares."""

    num_prbs: int
    num_symbols: int = 14
    dmrs_res_per_prb: int = 12
    overhead_res_per_prb: int = 0
    start_prb: int = 0
    dmrs: Dmrs | None = None  # None is the usual pattern that takes `dmrs_res_per_prb`

    @property
    def dmrs_pattern(self) -> Dmrs:
        return self.dmrs or implied_dmrs(self.dmrs_res_per_prb)

    @property
    def data_res_per_prb(self) -> int:
        all_res = SUBCARRIERS_PER_PRB * self.num_symbols
        return all_res - self.dmrs_res_per_prb - self.overhead_res_per_prb

    @property
    def data_res(self) -> int:
        """The resource elements that carry coded bits."""
        return self.num_prbs * self.data_res_per_prb


def transport_block_size(allocation: Allocation, mcs: Mcs, num_layers: int) -> int:
    """The payload in bits, without CRC."""
    return size_on_resources(
        allocation.num_prbs,
        allocation.data_res_per_prb,
        mcs.code_rate,
        mcs.modulation_order,
        num_layers,
    )


def size_on_resources(
    num_prbs: int, data_res_per_prb: int, code_rate: float, order: int, num_layers: int
) -> int:
    """`transport_block_size`, from plain numbers."""
    num_res = min(156, data_res_per_prb) * num_prbs
    info_bits = num_res * code_rate * order * num_layers
    if info_bits <= 3824:
        step = 1 << max(3, _floor_log2(info_bits) - 6)
        quantised = max(24, step * math.floor(info_bits / step))
        return int(_SMALL_SIZE_FOR_BYTES[quantised // 8])
    step = 1 << (_floor_log2(info_bits - 24) - 5)
    # The clause rounds ties up, which Python's round() does not.
    quantised = max(3840, step * math.floor((info_bits - 24) / step + 0.5))
    if code_rate <= 0.25:
        num_blocks = math.ceil((quantised + 24) / 3816)
    elif quantised > 8424:
        num_blocks = math.ceil((quantised + 24) / 8424)
    else:
        num_blocks = 1
    return 8 * num_blocks * math.ceil((quantised + 24) / (8 * num_blocks)) - 24


def allows_transform_precoding(num_prbs: int) -> bool:
    """TS 38.211 clause 6.3.1.4: the DFT's size has no prime factor but 2, 3 and 5."""
    return 30**8 % num_prbs == 0


def _floor_log2(value: float) -> int:
    return math.frexp(value)[1] - 1


SCALAR_FUNCTIONS = (size_on_resources, _floor_log2)  # which kernels compile too
