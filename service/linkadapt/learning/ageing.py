"""An ageing SRS fades towards what its UE's long-term covariance says.

A report promises a good subband, and partners that are nearly orthogonal. Of both, only as much
stays as the channel still has in common with the report. `channel.long_term` measures that.
"""

import math
from typing import NamedTuple

from linkadapt.kernels.compiler import inline
from linkadapt.learning.pusch import Pusch, lies_anywhere
from linkadapt.model.tuning import AgeingTuning


class Ageing(NamedTuple):
    mean_db: float
    std_db: float


@inline
def ageing_of(pusch: Pusch, tuning: AgeingTuning) -> Ageing:
    """With the squared correlations c of the UE and g of its whole group:

    mean = −(1 − c) × subband + (1 − g) × (long-term share − share).
    """
    shape = pusch.shape
    group_ageing = shape.own_ageing + shape.partner_ageing
    subband_kept = math.exp(-tuning.subband_power * shape.own_ageing)
    share_kept = math.exp(-tuning.share_power * group_ageing)
    long_term_db = tuning.overlap_scale * shape.overlap_db
    subband_variance = tuning.subband_std_db**2 * shape.other_prbs_share * (1 - subband_kept**2)
    share_variance = (tuning.overlap_std * long_term_db) ** 2 * (1 - share_kept**2)
    if lies_anywhere(pusch):  # No subband is promised.
        subband_kept = 0.0
    return Ageing(
        mean_db=(subband_kept - 1) * shape.subband_db
        + (1 - share_kept) * (long_term_db - shape.share_db),
        std_db=math.sqrt(subband_variance + share_variance),
    )
