"""The kernels that size a new allocation, against `nr` and plain NumPy."""

from statistics import NormalDist

import numpy as np
import pytest
from linkadapt.decision.block_sizes import rows_of, size_blocks, tbs_by_size

from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.curves.table import probit
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import Code, transport_block
from linkadapt.nr.tbs import Allocation


@pytest.mark.parametrize("table", STANDARD_TABLES.values(), ids=STANDARD_TABLES)
@pytest.mark.parametrize(("symbols", "layers", "reserved_res"), [(14, 1, 0), (9, 4, 50), (2, 2, 3)])
def test_block_sizes_are_those_of_nr(table, symbols, layers, reserved_res):
    by_size = tbs_by_size(rows_of(table), 12 * symbols - 12, layers)
    for prbs in range(1, 276):
        blocks = [
            transport_block(Allocation(prbs, symbols), m, layers, reserved_res) for m in table
        ]
        expected = [
            (
                b.tbs_bits,
                len(b.codes),
                b.effective_rate <= 0.95,
                code.base_graph,
                code.info_bits,
                code.coded_bits,
            )
            for b in blocks
            for code in b.codes[:1]
        ]
        assert (
            size_blocks(rows_of(table), prbs, 12 * symbols - 12, layers, reserved_res).tolist()
            == expected
        )
        assert by_size[prbs].tolist() == [block.tbs_bits for block in blocks]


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
