"""The judge: its DMRS and its whole link against Sionna's PUSCH, and its two estimators."""

import numpy as np
import pytest
import torch
from scipy.interpolate import make_interp_spline
from sionna.phy import config, nr

from helpers import multipath
from linkadapt import Allocation, Dmrs
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import transport_block_size
from linkadapt.offline.link.any_codeword import AnyCodeword
from linkadapt.offline.link.bmdr import receive, white_noise
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.estimators import Estimated, least_squares, wiener
from linkadapt.offline.link.pilots import dmrs_grid, dmrs_symbols, pilots_of
from linkadapt.offline.link.receivers import IdealReceiver, PuschReceiver
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.offline.link.sounding import measure_srs

PRBS, MCS = 4, STANDARD_TABLES["qam64"][12]
LMMSE = find_detector("lmmse").detect


def sionnas_ue(dmrs, port, layers):
    pusch = nr.PUSCHConfig(n_size_bwp=PRBS, n_rnti=1 + port)
    symbols = dmrs_symbols(dmrs, layers)
    pusch.dmrs.config_type = dmrs.config_type
    pusch.dmrs.num_cdm_groups_without_data = dmrs.cdm_groups_without_data
    pusch.dmrs.length = 2 if 3 in symbols else 1
    pusch.dmrs.additional_position = len(symbols) // pusch.dmrs.length - 1
    pusch.dmrs.dmrs_port_set = [port]
    pusch.tb.mcs_index = 12
    return pusch


@pytest.mark.parametrize(
    ("dmrs", "layers"),
    [
        (Dmrs(1, 1, 1), 2),
        (Dmrs(1, 3, 2), 4),
        (Dmrs(1, 2, 2), 8),
        (Dmrs(2, 2, 3), 6),
        (Dmrs(2, 4, 3), 12),
    ],
)
def test_the_dmrs_is_sionnas(dmrs, layers):
    ours, symbols = dmrs_grid(dmrs, PRBS, layers), list(dmrs_symbols(dmrs, layers))
    for port in range(layers):
        theirs = np.asarray(sionnas_ue(dmrs, port, layers).dmrs_grid)[0]
        assert ours[:, port] == pytest.approx(theirs[:, symbols], abs=1e-6)
        assert not np.delete(theirs, symbols, axis=1).any()


def as_sionna_estimates(pilots):
    """Both pilots of a cover code get its de-spread value. Lines join them, with no filter."""
    h = [pilots.despread(port).repeat(2, axis=1) for port in range(2)]
    dense = make_interp_spline(pilots.subcarriers, np.stack(h, -1), k=1, axis=1)(range(12 * PRBS))
    return Estimated(dense.astype(np.complex64), np.full(len(dense), pilots.noise_power))


def test_the_link_fails_within_02_db_of_where_sionnas_pusch_receiver_does():
    """Sionna also transmits for itself."""
    config.seed, rng, slots = 1, np.random.default_rng(1), 96
    h = multipath(3, PRBS, 8, 4, 1.5)
    transmitter = nr.PUSCHTransmitter([sionnas_ue(Dmrs(), port, 4) for port in range(4)])
    sent, bits = transmitter(slots)
    assert bits.shape[-1] == transport_block_size(Allocation(PRBS), MCS, 1)
    y = np.einsum("kau,tusk->task", h, sent[:, :, 0].numpy())
    y += white_noise(slots, 8, 14 * 12 * PRBS, rng).reshape(y.shape)
    decoded = nr.PUSCHReceiver(transmitter)(torch.tensor(y[:, None]), torch.tensor(1.0))
    theirs = (decoded != bits).any(-1).numpy().mean()

    def ours(shift_db, receiver):
        on = receiver(h * np.float32(10 ** (shift_db / 20)))
        return count_block_errors(LMMSE, on, Allocation(PRBS), [(MCS, 1)] * 4, slots, rng).mean()

    def behind(estimator):
        return lambda own: PuschReceiver(own, Dmrs(), estimator)

    assert 0.1 < theirs < 0.8
    alike = behind(as_sionna_estimates)
    assert ours(+0.2, alike) < theirs * slots < ours(-0.2, alike)
    receivers = IdealReceiver, behind(wiener), behind(least_squares)
    assert ours(-3, receivers[0]) < ours(-3, receivers[1]) < ours(-3, receivers[2])


def estimate(estimator, h, slots=8):
    """Of two layers that share their cover codes: the true error and the assumed one."""
    grid, rng = dmrs_grid(Dmrs(), len(h) // 12, 2), np.random.default_rng(0)
    received = receive(h, np.tile(grid, slots), rng).transpose(2, 0, 1)[..., None]
    found = estimator(pilots_of(received, grid, Dmrs(), 0))
    return 2 * np.mean(abs(found.h - h) ** 2), found.error_power.mean()


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_wiener_beats_the_fixed_filter_and_each_knows_its_own_error(snr_db):
    h = multipath(0, 24, 4, 2, snr_db)
    (fitted, assumed), (fixed, assumed_fixed) = estimate(wiener, h), estimate(least_squares, h)
    assert fitted < 0.7 * fixed
    assert (assumed, assumed_fixed) == pytest.approx((fitted, fixed), rel=0.5)


def test_an_srs_has_the_noise_of_its_pilots_mean():
    h, rng = np.ones((12 * 48, 16, 2), np.complex64), np.random.default_rng(0)
    assert np.mean(abs(measure_srs(h, 2, rng) - 1) ** 2) == pytest.approx(1 / 12, rel=0.1)


@pytest.mark.parametrize("keep_antennas", [False, True])
def test_llrs_that_serve_any_codeword_fail_as_often_as_real_codewords(keep_antennas):
    h, rng, slots = multipath(3, PRBS, 8, 4, -0.5), np.random.default_rng(0), 320
    receiver, allocation = PuschReceiver(h, Dmrs(), wiener), Allocation(PRBS)
    real = count_block_errors(LMMSE, receiver, allocation, [(MCS, 1)] * 4, slots, rng)
    reception = PuschReceiver(h, Dmrs(), wiener, 0, keep_antennas).start_slots(slots, rng)
    codewords = AnyCodeword(allocation, len(h), rng)
    llrs = codewords.detect(LMMSE, reception, slots, [MCS.modulation_order] * 4)
    assert ((real > 20) & (real < slots - 20)).any()
    assert [np.sum(~codewords.decodes(MCS, own)) for own in llrs] == pytest.approx(real, abs=35)
