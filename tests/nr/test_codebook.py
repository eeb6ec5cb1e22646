import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import PUSCHConfig

from linkadapt.nr.codebook import precoders
from linkadapt.nr.mcs import PRECODED_TABLES, STANDARD_TABLES, reserved_indices
from linkadapt.nr.rate_matching import CircularBuffer
from linkadapt.nr.segmentation import Code
from linkadapt.offline.link.harq import buffer_places
from linkadapt.offline.link.ldpc_encoder import encode


@pytest.mark.parametrize(
    ("ports", "layers", "count"),
    [(2, 1, 6), (2, 2, 3), (4, 1, 28), (4, 2, 22), (4, 3, 7), (4, 4, 5)],
)
def test_the_precoders_equal_sionnas(ports, layers, count):
    ours = precoders(ports, layers, "full")
    assert [one.tpmi for one in ours] == list(range(count))
    for tpmi, matrix in ours:
        config = PUSCHConfig(
            num_antenna_ports=ports, num_layers=layers, precoding="codebook", tpmi=tpmi
        )
        assert matrix == pytest.approx(np.asarray(config.precoding_matrix))


def test_transform_precoding_has_its_own_last_port():
    """The last row of table 6.3.1.5-2 from TPMI 12 on. Sionna lacks that table."""
    last = [-1, 1j, 1, -1j, 1j, 1, -1j, -1, 1, -1j, -1, 1j, -1j, -1, 1j, 1]
    ours, usual = (np.hstack([w for _, w in precoders(4, 1, "full", on)]) for on in (True, False))
    usual[3, 12:] = np.array(last) / 2
    assert (ours == usual).all()


@pytest.mark.parametrize(("ports", "layers"), [(2, 1), (2, 2), (4, 1), (4, 2), (4, 3), (4, 4)])
@pytest.mark.parametrize(("coherence", "most_ports"), [("none", 1), ("partial", 2)])
def test_a_subset_has_the_precoders_whose_layers_use_so_many_ports(
    ports, layers, coherence, most_ports
):
    most_ports = min(most_ports, ports // 2)
    fitting = [
        tpmi for tpmi, w in precoders(ports, layers, "full") if (w != 0).sum(0).max() <= most_ports
    ]
    assert [one.tpmi for one in precoders(ports, layers, coherence)] == fitting


@pytest.mark.parametrize(
    "code",
    [Code(1, 8448, 12000, 6), Code(1, 3000, 4000, 8), Code(2, 500, 1200, 2), Code(2, 120, 400, 4)],
)
def test_the_redundancy_versions_equal_sionnas(code):
    info = np.random.default_rng(0).integers(2, size=(2, code.info_bits), dtype=np.uint8)
    buffer = encode(Code(code.base_graph, code.info_bits, CircularBuffer.of(code).size, 1), info)
    encoder = LDPC5GEncoder(
        code.info_bits, code.coded_bits, code.modulation_order, bg=f"bg{code.base_graph}"
    )
    theirs = encoder(torch.tensor(info).float(), rv=[0, 1, 2, 3]).numpy()
    for rv in range(4):
        assert (buffer[:, buffer_places(code, rv)] == theirs[:, rv]).all()


def test_the_reserved_indices_are_the_tables_last_rows():
    assert reserved_indices(STANDARD_TABLES["qam64"]) == {2: 29, 4: 30, 6: 31}
    assert reserved_indices(STANDARD_TABLES["qam256"]) == {2: 28, 4: 29, 6: 30, 8: 31}
    assert reserved_indices(PRECODED_TABLES["qam64"][True]) == {1: 28, 2: 29, 4: 30, 6: 31}
    assert reserved_indices(PRECODED_TABLES["qam64"][False]) == {2: 29, 4: 30, 6: 31}
