"""How a UE's block would fare: by its margin before any feedback, and by its belief after that."""

import math

from linkadapt.arrays import Real
from linkadapt.decision.belief import unmendable_bler
from linkadapt.decision.candidates import McsCandidate, waterfall_slope
from linkadapt.decision.goodput import Outlook
from linkadapt.decision.grants import Prospect
from linkadapt.decision.margin import UeBmdr, needed_bmdr, surplus_and_bler
from linkadapt.decision.offsets import SATURATED_BMDR, Offsets
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import snr_db_at
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import ALL_ORDERS

_MIDDLE = PROBITS.index(0.0)
_LEAST_SLOPE = 2e-3  # BMDR per dB. It is that low only where no code works.
_MAX_MODEL_DB = 3.0  # more of a bias or deviation only says that the BMDR is saturated
_LEAST_SURPLUS = 1e-9  # so that rounding cannot turn the sign
_LOGITS_PER_DB = 3.0  # how fast the odds of a NACK fall on a usual link, to state a surplus by


@helper
def allow_for_model(
    mcs: McsCandidate,
    ue: UeBmdr,
    offsets: Offsets,
    curve: Real,
    prospect: Prospect,
) -> None:
    """Carries what `margin` knows from BMDR into dB, as it is for this candidate.

    The link's bias and the unevenness of the code blocks come off `prospect.expected_sinr_db`. The
    predictor's, the link's and the estimate's deviations make `prospect.doubt_db`.
    """
    std_db = 0.0
    if mcs.is_decodable:
        needed, std = needed_bmdr(mcs, ue, curve)
        std_db = min(std / _slope(mcs), _MAX_MODEL_DB)
        on_awgn_db = mcs.threshold_db + mcs.target_probit * math.sqrt(mcs.width_db**2 + std_db**2)
        extra_db = snr_db_at(mcs.modulation_order, needed) - on_awgn_db
        prospect.expected_sinr_db -= min(max(extra_db, 0.0), _MAX_MODEL_DB)
    prospect.doubt_db = math.sqrt(std_db**2 + offsets.estimate_std_db**2 + offsets.stale_std_db**2)


@inline
def trust_in_shape(offsets: Offsets) -> float:
    """An estimate that forecasts the measured SINR badly is as wrong about how it varies over the
    PRBs and layers. What that variation costs counts only by this share, tuned on UMa."""
    return 1 - offsets.measured.weight**4


@inline
def find_sinrs_by_order(sinr_db: float, index: int, trust: float, by_order: Real) -> None:
    """Turns `by_order` from mean BMDRs into effective SINRs, with `sinr_db` at `index`.

    On a selective channel a higher order has a higher one, which counts by `trust`. A saturated
    BMDR does not tell.
    """
    bmdr = by_order[index]
    awgn_db = snr_db_at(ALL_ORDERS[index], bmdr)
    for other in range(len(ALL_ORDERS)):
        tells = bmdr < SATURATED_BMDR and by_order[other] < SATURATED_BMDR
        step_db = snr_db_at(ALL_ORDERS[other], by_order[other]) - awgn_db if tells else 0.0
        by_order[other] = sinr_db + trust * step_db


@helper
def by_margin(mcs: McsCandidate, ue: UeBmdr, curve: Real, prospect: Prospect) -> None:
    prospect.surplus, prospect.mendable_bler = surplus_and_bler(mcs, ue, curve)
    prospect.unmendable_bler = 0.0
    prospect.is_probe = False


@inline
def by_belief(mcs: McsCandidate, bler: float, outlook: Outlook, prospect: Prospect) -> None:
    """From its `expected_bler`. The surplus is only exact in its sign. A grant that the UE's credit
    pays for has none, and counts as meeting the target."""
    prospect.mendable_bler = bler
    prospect.unmendable_bler = unmendable_bler(outlook.belief)
    surplus = _slope(mcs) * (_logit(mcs.target_bler) - _logit(bler)) / _LOGITS_PER_DB
    if bler <= mcs.target_bler * max(outlook.offsets.loop.allowance, 1.0) or prospect.is_probe:
        prospect.surplus = max(surplus, _LEAST_SURPLUS)
    else:
        prospect.surplus = min(surplus, -_LEAST_SURPLUS)


@inline
def _slope(mcs: McsCandidate) -> float:
    return max(waterfall_slope(mcs, _MIDDLE), _LEAST_SLOPE)


@inline
def _logit(probability: float) -> float:
    return math.log(max(probability, 1e-12) / max(1 - probability, 1e-12))
