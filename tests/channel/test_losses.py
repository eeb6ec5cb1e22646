"""The model of a real receiver: against its equations, and what callers can state."""

import numpy as np
import pytest

from helpers import multipath, rayleigh
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Dmrs,
    Group,
    InvalidInputError,
    LinkAdapter,
    Receiver,
    Ue,
)
from linkadapt.channel import estimation_error
from linkadapt.channel.estimation_error import Pilots, ReceiverLaw
from linkadapt.channel.receiving import receive
from linkadapt.configuration import Configuration
from linkadapt.nr.dmrs import implied_dmrs
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.groups import read_group

TRUE = multipath(0, 24, 8, 4, 8)
SRS = measure_srs(TRUE, 1, np.random.default_rng(0))
FLAT = rayleigh(0, 1, 8, 4, 25).repeat(24, axis=0)


def grants(h=SRS, receiver=None, allocation=None, detector="lmmse", **channel):
    estimate = ChannelEstimate(h, 1.0, **{"source": "srs", **channel})
    ues = [Ue(ue, mcs_table="qam256") for ue in range(h.shape[-1])]
    adapter = LinkAdapter(detectors=[detector], receiver=receiver)
    return adapter.select_mcs(estimate, allocation or Allocation(24), ues).grants


def mean(name, *arguments, **options):
    return np.mean([getattr(grant, name) for grant in grants(*arguments, **options)])


@pytest.mark.parametrize("receiver", [Receiver(), Receiver("filter", 2, 0.002, 1.5, 4)])
@pytest.mark.parametrize(("antennas", "layers"), [(4, 1), (4, 4), (16, 8), (2, 3)])
def test_the_kernel_is_the_documented_equations(bundle, receiver, antennas, layers):
    h = measure_srs(multipath(1, 6, antennas, layers, 10), 1, np.random.default_rng(1))
    configuration = Configuration(bundle, ["lmmse"], {}, {})
    given = Group(Allocation(6), [*map(Ue, range(layers))], ChannelEstimate(h, 1.0, source="srs"))
    requested = SlotColumns.of([read_group(given, configuration)])
    law, group = ReceiverLaw.of(receiver, configuration.receiver.estimates), requested.groups[0]
    pilots = Pilots(group.num_prbs, group.pilot_noise_per_prb, group.cover_prbs)
    smoothed, qualities = (
        requested.requests[0].matrices.astype(complex),
        requested.sources.qualities,
    )
    measured = np.mean(abs(smoothed) ** 2, axis=(0, 1))
    noise, rise = qualities["noise"], law.noise_rise
    snr, slopes = measured - noise, qualities["selectivity"]
    pilot = np.array(
        [estimation_error.pilot_noise(law, pilots, *x) for x in zip(snr, slopes, strict=True)]
    )
    floor = np.array([estimation_error.floor_share(law, pilots, x, layers) for x in slopes])

    g = smoothed.conj().swapaxes(1, 2) @ smoothed
    lost = np.einsum(
        "i,sii->s", 2 * antennas * noise, np.linalg.inv(g + np.diag(2 * antennas * noise))
    ).real
    kept = (antennas - (layers - 1) * (1 - lost / layers)).clip(min=1)[:, None, None]
    bias = kept * np.diag(noise * (1 + law.estimates.weak_bias * noise / measured))
    g = g @ np.linalg.inv(g + bias + bias @ np.linalg.inv(g + bias / 10) @ bias) @ g
    z = (rise * (1 + pilot.sum()) + floor @ snr) * g + kept * rise * np.diag(pilot)
    expected = g @ np.linalg.inv(z + g @ np.diag(floor + law.distortion) @ g) @ g
    gram = receive(requested.groups, requested.ues, requested.sources, law).gram
    assert gram == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_only_a_channel_with_a_source_and_no_stated_error_gets_the_model():
    harsh = Receiver("filter", evm_percent=10)
    as_given = grants(source=None)
    assert [grant.receiver_loss_db for grant in as_given] == [0] * 4
    assert grants(receiver=harsh, source=None) == as_given == grants(receiver=harsh, error_power=0)
    assert grants(error_power=0.3) == grants(error_power=0.3, source=None)
    covariance = np.eye(8) / 5
    assert grants(error_covariance=covariance) == grants(error_covariance=covariance, source=None)
    for source in ("srs", "dmrs"):
        assert 0.3 < mean("receiver_loss_db", source=source) < 2
        assert mean("mcs_index", source=source) < mean("mcs_index", source=None)


@pytest.mark.parametrize("detector", ["lmmse", "zf", "kbest32", "ep"])
def test_every_detector_pays_the_loss_that_its_grant_states(detector):
    ideal = mean("effective_sinr_db", receiver=Receiver("ideal"), detector=detector)
    real = mean("effective_sinr_db", detector=detector)
    assert ideal - real == pytest.approx(mean("receiver_loss_db"), abs=0.35)


def test_a_flat_channels_effective_sinr_is_its_snr():
    h = np.full((24, 4, 1), 2, np.complex64)
    assert mean("effective_sinr_db", h, source=None) == pytest.approx(12.04, abs=0.1)


def test_more_pilots_and_wider_allocations_lose_less():
    def loss_db(prbs=24, **dmrs):
        pattern = Dmrs(**dmrs)
        allocation = Allocation(prbs, dmrs_res_per_prb=pattern.res_per_prb, dmrs=pattern)
        return mean("receiver_loss_db", FLAT[:prbs] / 10, allocation=allocation)

    assert loss_db(num_symbols=3) < loss_db(num_symbols=2) < loss_db() < loss_db(boost_db=0)
    assert loss_db() < loss_db(config_type=2)
    assert loss_db() < loss_db(4) < loss_db(1)
    assert mean("receiver_loss_db", FLAT / 10, allocation=Allocation(24, 14, 24)) == loss_db(
        num_symbols=2
    )


@pytest.mark.parametrize(
    ("res", "dmrs"),
    [(0, Dmrs()), (6, Dmrs(1, 1, 1)), (8, Dmrs(2, 1, 2)), (12, Dmrs()), (36, Dmrs(1, 3, 2))],
)
def test_the_dmrs_that_a_count_of_resource_elements_implies(res, dmrs):
    assert implied_dmrs(res) == dmrs


def test_the_floor_grows_with_the_signal_and_the_selectivity():
    def loss_db(snr_db, delay_spread):
        h = measure_srs(multipath(0, 24, 8, 4, snr_db, delay_spread), 1, np.random.default_rng(0))
        return mean("receiver_loss_db", h, Receiver("filter"))

    assert loss_db(25, 300e-9) > 5 + max(loss_db(5, 300e-9), loss_db(25, 10e-9))


def test_evm_is_a_ceiling_and_a_noise_rise_a_shift():
    assert mean("effective_sinr_db", FLAT, Receiver("ideal", evm_percent=10)) == pytest.approx(
        19.7, abs=0.3
    )
    risen = Receiver("ideal", noise_rise_db=2)
    assert mean("receiver_loss_db", FLAT, risen) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("noise", "is_stated"), [(1 / 6, False), (1.0, False), (1.0, True)])
def test_an_estimates_noise_does_not_make_alike_ues_look_separable(noise, is_stated):
    ideal, stated = Receiver("ideal"), noise if is_stated else None
    true = rayleigh(0, 1, 16, 1, 8).repeat(24, axis=0) + rayleigh(1, 1, 16, 2, -10)
    noisy = true + rayleigh(2, 24, 16, 2, 10 * np.log10(noise))
    right = mean("mcs_index", true, source=None)
    too_high = mean("mcs_index", noisy, source=None) - right
    assert too_high >= 3
    assert abs(mean("mcs_index", noisy, ideal, estimate_noise=stated) - right) <= too_high / 3


def test_an_uncertain_estimate_widens_the_margin():
    def margin(prbs, **channel):
        estimate = ChannelEstimate(SRS[:prbs] / 3, 1.0, **channel)
        ues = [Ue(ue, fixed_mcs=12, target_bler=0.01) for ue in range(4)]
        decision = LinkAdapter(detectors=["lmmse"]).select_mcs(estimate, Allocation(24), ues)
        return np.mean([grant.margin for grant in decision.grants])

    assert 2 * margin(24) < margin(24, source="srs") < margin(6, source="srs")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "csi"}, "channel.source: "),
        ({"estimate_noise": -1}, "channel.estimate_noise: "),
        ({"estimate_noise": np.nan}, "channel.estimate_noise: "),
        ({"estimate_noise": 0.1, "source": None}, "channel.estimate_noise: needs channel.source"),
        ({"allocation": Allocation(24, dmrs=Dmrs(3))}, "allocation.dmrs.config_type: "),
        ({"allocation": Allocation(24, dmrs=Dmrs(1, 1, 3))}, "dmrs.cdm_groups_without_data: "),
        ({"allocation": Allocation(24, dmrs=Dmrs(1, 2))}, "dmrs_res_per_prb: is 12, and the"),
        ({"allocation": Allocation(24, dmrs=Dmrs(boost_db=np.inf))}, "dmrs.boost_db: "),
        ({"receiver": Receiver("mmse")}, "receiver.estimator: "),
        ({"receiver": Receiver(evm_percent=-1)}, "receiver.evm_percent: "),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InvalidInputError, match=message):
        grants(**options)
