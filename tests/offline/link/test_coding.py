import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import TBEncoder

from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import LIFTING_SETS, Code, transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.awgn_link import count_errors
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.link.ldpc_encoder import encode
from linkadapt.offline.link.ldpc_graph import graph_of
from linkadapt.offline.link.transport import TransportCoder
from linkadapt.offline.verification.table_check import direct_errors


def random_bits(*shape):
    return np.random.default_rng(shape).integers(2, size=shape, dtype=np.uint8)


def qpsk_llrs(coded, snr_db):
    snr, noise = 10 ** (snr_db / 10), np.random.default_rng(1).standard_normal(coded.shape)
    return (2 * snr * (2.0 * coded - 1) + 2 * np.sqrt(snr) * noise).astype(np.float32)


@pytest.mark.parametrize("graph", [1, 2])
def test_the_encoder_equals_sionnas_at_every_lifting_size(graph):
    rng = np.random.default_rng(graph)
    for size in [size for size in LIFTING_SETS if size >= 6]:
        bits = {1: 22, 2: 10 if size > 64 else 6 if size <= 32 else 8}[graph] * size
        bits -= int(rng.integers(size // 2))
        order = int(rng.choice([2, 4, 6, 8]))
        for rate in ({1: 1 / 3, 2: 1 / 5}[graph] + 0.01, rng.uniform(0.4, 0.9)):
            code = Code(graph, bits, int(bits / rate / order) * order, order)
            info = random_bits(3, bits)
            theirs = LDPC5GEncoder(bits, code.coded_bits, order, bg=f"bg{graph}")
            assert (encode(code, info) == theirs(torch.tensor(info).float()).numpy()).all(), code


def test_low_rates_repeat_the_circular_buffer():
    info = random_bits(2, 720)  # no filler bits, so the buffer is the rate-1/5 codeword
    mother = encode(Code(2, 720, 3600, 1), info)
    assert (encode(Code(2, 720, 9000, 1), info) == np.tile(mother, 3)[:, :9000]).all()


@pytest.mark.parametrize(
    ("mcs", "prbs", "layers"), [(3, 2, 1), (12, 30, 2), (27, 50, 3), (3, 200, 1)]
)
def test_a_transport_block_equals_sionnas_and_comes_back(mcs, prbs, layers):
    mcs, allocation = STANDARD_TABLES["qam64"][mcs], Allocation(prbs)
    block = transport_block(allocation, mcs, layers)
    coder, payloads = TransportCoder(block, rnti=7), random_bits(2, block.tbs_bits)
    coded = coder.encode(payloads)
    theirs = TBEncoder(
        block.tbs_bits, coded.shape[1], mcs.code_rate, mcs.modulation_order, layers, n_rnti=7
    )
    assert (coded == theirs(torch.tensor(payloads).float()).numpy().reshape(2, -1)).all()
    llrs = qpsk_llrs(coded, 12)
    llrs[1, : coded.shape[1] // 2] *= -1
    decoded, crc_holds = coder.decode(llrs)
    assert (decoded[0] == payloads[0]).all()
    assert crc_holds.tolist() == [True, False]


def plain_layered_decoder(code, llrs, iterations):
    graph = graph_of(code)
    size, beliefs = graph.lifting_size, np.zeros(graph.num_bits)
    np.add.at(beliefs, graph.sent, -llrs)
    beliefs[code.info_bits : graph.info_columns * size] = 60
    messages = np.zeros((len(graph.columns), size))
    for _ in range(iterations):
        for row in map(slice, graph.row_starts[:-1], graph.row_starts[1:]):
            bits = (
                graph.columns[row, None] * size + (np.arange(size) + graph.shifts[row, None]) % size
            )
            incoming = beliefs[bits] - messages[row]
            soft = np.tanh(incoming / 2)
            others = [np.delete(soft, i, 0).prod(0) for i in range(len(soft))]
            messages[row] = 2 * np.arctanh(np.array(others) * (1 - 1e-7))
            beliefs[bits] = incoming + messages[row]
    return beliefs[: code.info_bits] < 0


@pytest.mark.parametrize(
    ("code", "snr_db"),
    [(Code(2, 200, 420, 2), 0.5), (Code(1, 500, 620, 2), 4), (Code(2, 56, 1800, 2), -13)],
)
def test_the_decoder_equals_its_plain_twin_even_where_it_fails(code, snr_db):
    info = random_bits(19, code.info_bits)
    llrs = qpsk_llrs(encode(code, info), snr_db)
    decoded = Decoder(code, iterations=5).decode(llrs)
    assert (decoded != info).any()
    assert (decoded == [plain_layered_decoder(code, row, 5) for row in llrs]).all()


@pytest.mark.parametrize(
    ("code", "snr_db"), [(Code(2, 720, 1440, 2), 1.4), (Code(1, 800, 960, 2), 5.4)]
)
def test_the_decoder_is_within_015_db_of_sionnas_belief_propagation(code, snr_db):
    info = random_bits(384, code.info_bits)
    coded = encode(code, info)
    theirs = LDPC5GDecoder(LDPC5GEncoder(code.info_bits, code.coded_bits, 2), num_iter=20)
    batches = torch.tensor(qpsk_llrs(coded, snr_db)).split(32)
    reference = (torch.cat([theirs(batch) for batch in batches]).numpy() != info).any(1).mean()

    def ours(shift_db):
        return (Decoder(code).decode(qpsk_llrs(coded, snr_db + shift_db)) != info).any(1).mean()

    assert 0.04 < reference < 0.25
    assert ours(+0.15) < reference < ours(-0.15)


@pytest.mark.parametrize(
    ("code", "snr_db"),
    [(Code(2, 64, 2000, 2), -11.5), (Code(2, 304, 600, 4), 6.5), (Code(1, 552, 640, 8), 23.1)],
)
def test_the_all_zero_shortcut_counts_as_many_errors_as_real_codewords(code, snr_db):
    rng, decoder = np.random.default_rng(0), Decoder(code)
    real = direct_errors(decoder, snr_db, 4096, rng)
    trials, fast = count_errors(decoder, snr_db, 4096, 4096, rng)
    assert trials == 4096
    assert 100 < real < 3500
    assert abs(fast - real) < 3.5 * np.sqrt(2 * real)
