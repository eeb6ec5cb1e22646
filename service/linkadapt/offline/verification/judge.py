"""The receiver that decodes a verification's grants."""

from dataclasses import dataclass

from linkadapt.arrays import Complex
from linkadapt.nr.dmrs import Dmrs
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.bmdr import fewest_antennas
from linkadapt.offline.link.estimators import ESTIMATORS
from linkadapt.offline.link.receivers import IdealReceiver, PuschReceiver, Receiver

IDEAL = "ideal"
JUDGES = (*ESTIMATORS, IDEAL)
MAX_DMRS_PORTS = 12


@dataclass(frozen=True)
class Judge:
    """A real one estimates the channel from DMRS, and its grants come from noisy SRS reports. The
    ideal one knows the channel, and so does the service."""

    name: str = IDEAL
    evm_percent: float = 0.0  # of the UEs' transmitters

    @property
    def is_real(self) -> bool:
        return self.name != IDEAL

    def allocation(self, num_prbs: int, layers: int) -> Allocation:
        """With the lightest DMRS that has a port for each layer."""
        if not self.is_real or layers <= 4:
            return Allocation(num_prbs)
        dmrs = Dmrs(1, 2, 2) if layers <= 8 else Dmrs(2, 2, 3)
        return Allocation(num_prbs, dmrs_res_per_prb=dmrs.res_per_prb, dmrs=dmrs)

    def receiver(self, h: Complex, allocation: Allocation, keep_antennas: bool) -> Receiver:
        """`h` is whitened, [samples, antennas, layers]. A real one needs each subcarrier."""
        if not self.is_real:
            return IdealReceiver(h if keep_antennas else fewest_antennas(h))
        estimator, evm = ESTIMATORS[self.name], self.evm_percent / 100
        return PuschReceiver(h, allocation.dmrs_pattern, estimator, evm, keep_antennas)
