"""Resource elements that UCI or PT-RS take from a UE's data."""

import numpy as np
import pytest

from linkadapt import Allocation, ChannelEstimate, InvalidInputError, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import transport_block
from linkadapt.offline.link.bmdr import receive
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.transport import TransportCoder

ALLOCATION, RESERVED = Allocation(4), 120
H = np.full((1, 1, 1), 3.2, np.complex64)


def grant(adapter, **ue):
    channel = ChannelEstimate(H, 1.0)
    return adapter.select_mcs(channel, ALLOCATION, [Ue(1, **ue)], detectors=["lmmse"]).grants[0]


def decoded_bler(index):
    """With the reserved resource elements taken out by rate matching."""
    mcs, rng = STANDARD_TABLES["qam64"][index], np.random.default_rng(0)
    coder = TransportCoder(transport_block(ALLOCATION, mcs, 1, RESERVED), rnti=1)
    coded = coder.encode(rng.integers(2, size=(200, coder.block.tbs_bits), dtype=np.uint8))
    assert coded.shape[1] == (4 * 156 - RESERVED) * mcs.modulation_order
    y = receive(H, modulate(coded.reshape(1, 1, -1, mcs.modulation_order)), rng)
    llrs = find_detector("lmmse").detect(y, H, np.array([mcs.modulation_order]))
    return 1 - coder.decode(llrs[0].T.reshape(200, -1))[1].mean()


def test_a_grant_that_allows_for_them_decodes_and_one_that_does_not_fails(adapter):
    plain, careful = grant(adapter), grant(adapter, reserved_res=RESERVED)
    assert decoded_bler(careful.mcs_index) <= 0.1 < 0.7 < decoded_bler(plain.mcs_index)
    assert decoded_bler(careful.mcs_index + 2) > 0.1


def test_they_leave_the_tbs_alone(adapter):
    plain, reserved = (grant(adapter, fixed_mcs=12, reserved_res=res) for res in (0, RESERVED))
    assert (reserved.tbs_bits, reserved.code_rate) == (plain.tbs_bits, plain.code_rate)
    assert reserved.required_bmdr == pytest.approx(plain.required_bmdr * 624 / 504, rel=0.03)


def test_the_abstraction_counts_them(adapter):
    index = grant(adapter).mcs_index
    links = [
        adapter.predict_link(
            ChannelEstimate(H, 1.0), ALLOCATION, [Ue(1, fixed_mcs=index, reserved_res=res)]
        )[0]
        for res in (0, RESERVED)
    ]
    assert links[0].bler < 0.1 < 0.7 < links[1].bler


def test_too_many_miss_the_target_or_are_refused(adapter):
    assert not grant(adapter, reserved_res=623).target_met
    with pytest.raises(InvalidInputError, match=r"ues\[0\].reserved_res: "):
        grant(adapter, reserved_res=624)
