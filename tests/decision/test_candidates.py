"""The kernels that size a new allocation, against `nr` and plain NumPy."""

from statistics import NormalDist

import numpy as np
import pytest

from linkadapt import Group, Ue
from linkadapt.configuration import Configuration
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.curves.table import probit
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import Code, transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import read_group


@pytest.mark.parametrize("name", STANDARD_TABLES)
@pytest.mark.parametrize(("symbols", "layers", "reserved_res"), [(14, 1, 0), (9, 4, 50), (2, 2, 3)])
def test_block_sizes_are_those_of_nr(bundle, name, symbols, layers, reserved_res):
    configuration = Configuration(bundle, ["lmmse"], {}, {})
    ue = Ue(0, num_layers=layers, mcs_table=name, reserved_res=reserved_res)
    fields = ["tbs_bits", "num_code_blocks", "base_graph", "info_bits", "coded_bits"]
    for prbs in range(1, 276):
        allocation = Allocation(prbs, symbols)
        plan = plan_of([read_group(Group(allocation, [ue]), configuration)], configuration)
        blocks = [
            transport_block(allocation, mcs, layers, reserved_res) for mcs in STANDARD_TABLES[name]
        ]
        expected = {
            index: (
                block.tbs_bits,
                len(block.codes),
                code.base_graph,
                code.info_bits,
                code.coded_bits,
            )
            for index, block in enumerate(blocks)
            for code in block.codes[:1]
            if block.effective_rate <= 0.95
        }
        found = plan.candidates[plan.candidates["is_decodable"]]
        assert {
            one["mcs_index"]: tuple(one[field] for field in fields) for one in found
        } == expected


def test_the_probit_is_the_standard_librarys():
    for cer in (1e-300, 1e-30, 1e-5, 0.1, 0.49, 0.5, 0.7, 1 - 1e-9):
        assert probit(cer) == pytest.approx(-NormalDist().inv_cdf(cer), abs=1e-9)


def test_a_code_of_the_grid_has_its_own_curve_but_for_rounding(bundle):
    curves = [
        one for one in bundle.table.stored.curves if one.info_bits > 1000 and one.grid_rate < 0.9
    ]
    assert len(curves) > 100
    for one in curves:
        code = Code(one.base_graph, one.info_bits, one.coded_bits, one.modulation_order)
        nodes_db, (bmdr, _) = bundle.table.snr_nodes_db(code), bundle.table.bmdr_nodes(code)
        np.testing.assert_allclose(nodes_db, one.snr_db, atol=0.05)
        np.testing.assert_allclose(bmdr, awgn_bmdr(one.modulation_order, nodes_db), atol=2e-6)
        assert nodes_db[2] > awgn_snr_db(one.modulation_order, code.rate)
