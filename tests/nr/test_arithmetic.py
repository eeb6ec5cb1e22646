"""The oracles are Sionna (in float32) and the clause itself, in exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

from linkadapt.nr.mcs import PRECODED_TABLES, STANDARD_TABLES
from linkadapt.nr.segmentation import base_graph, code_block_target, transport_block
from linkadapt.nr.tbs import Allocation, transport_block_size

ALL_MCS = [mcs for table in STANDARD_TABLES.values() for mcs in table]


@pytest.mark.parametrize(("number", "name"), list(enumerate(STANDARD_TABLES, 1)))
def test_mcs_tables_equal_sionnas(number, name):
    table = STANDARD_TABLES[name]
    orders, rates = decode_mcs_index(torch.arange(len(table)), number, is_pusch=False)
    assert [mcs.modulation_order for mcs in table] == orders.tolist()
    assert [mcs.code_rate for mcs in table] == rates.tolist()
    assert len(table) == (28 if name == "qam256" else 29)


@pytest.mark.parametrize(("symbols", "dmrs", "overhead"), [(14, 12, 0), (14, 6, 0), (7, 24, 6)])
def test_tbs_and_segmentation_equal_sionnas_everywhere(symbols, dmrs, overhead):
    cases = [(m, prbs, v) for m in ALL_MCS for prbs in range(1, 274) for v in range(1, 5)]
    blocks = [transport_block(Allocation(p, symbols, dmrs, overhead), m, v) for m, p, v in cases]
    tbs, block_bits, count, *_ = calculate_tb_size(
        modulation_order=torch.tensor([m.modulation_order for m, _, _ in cases]),
        target_coderate=torch.tensor([m.code_rate for m, _, _ in cases]),
        num_prbs=torch.tensor([prbs for _, prbs, _ in cases]),
        num_layers=torch.tensor([layers for *_, layers in cases]),
        num_ofdm_symbols=symbols,
        num_dmrs_per_prb=dmrs,
        num_ov=overhead,
        return_cw_length=False,
    )
    assert [block.tbs_bits for block in blocks] == tbs.tolist()
    assert [len(block.codes) for block in blocks] == count.tolist()
    assert [block.codes[0].info_bits for block in blocks] == block_bits.tolist()
    assert {3752, 3824, 3840, 8192, 8456} <= {block.tbs_bits for block in blocks}


def test_a_tie_in_the_quantisation_rounds_up():
    ties = 0
    for mcs in ALL_MCS:
        for res in range(1, 157):
            for prbs in (8, 16, 32, 64):
                excess = Fraction(mcs.rate_x1024) / 1024 * res * prbs * mcs.modulation_order - 24
                if 3840 < excess < 8000 and mcs.code_rate > 0.25:
                    step = 2 ** (math.floor(math.log2(excess)) - 5)
                    if (excess / step) % 2 == Fraction(1, 2):  # half-even would round down
                        ties += 1
                        size = transport_block_size(Allocation(prbs, 14, 168 - res), mcs, 1)
                        assert size == excess + step // 2
    assert ties > 0


@pytest.mark.parametrize(
    ("bits", "rate", "graph"),
    [(288, 0.9, 2), (304, 0.9, 1), (3824, 0.66, 2), (3840, 0.66, 1), (9000, 0.25, 2)],
)
def test_base_graph(bits, rate, graph):
    assert base_graph(bits, rate) == graph


def test_coded_bits_use_all_res_though_tbs_counts_156():
    block = transport_block(Allocation(273, 14, 6), STANDARD_TABLES["qam256"][27], 3)
    lengths = [code.coded_bits for code in block.codes]
    assert sum(lengths) == 273 * 162 * 8 * 3
    assert lengths == sorted(lengths)
    assert np.ptp(lengths) == 8 * 3


def test_code_block_targets_multiply_up_to_the_transport_blocks():
    assert 1 - (1 - code_block_target(0.1, 7)) ** 7 == pytest.approx(0.1)
    assert code_block_target(1e-20, 10) == pytest.approx(1e-21, rel=1e-9, abs=0)


@pytest.mark.parametrize("pi2_bpsk", [False, True])
@pytest.mark.parametrize(("number", "name"), [(1, "qam64"), (2, "qam64_low_se")])
def test_the_tables_of_transform_precoding_equal_sionnas(number, name, pi2_bpsk):
    table = PRECODED_TABLES[name][pi2_bpsk]
    orders, rates = decode_mcs_index(
        torch.arange(28), number, is_pusch=True, transform_precoding=True, pi2bpsk=pi2_bpsk
    )
    assert [mcs.modulation_order for mcs in table] == orders.tolist()
    assert [mcs.code_rate for mcs in table] == rates.tolist()
