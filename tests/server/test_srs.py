import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import fading, multipath, rayleigh
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import H, raw_request, refusal, srs_report, tensor


def from_reports(*sources, cell_id=0, slot=None, layers=None, **allocation):
    ues = [pb.Ue(ue_id=1 + ue, srs=source) for ue, source in enumerate(sources)]
    for ue, count in zip(ues, layers or (), strict=False):
        ue.num_layers = count
    allocation = pb.Allocation(**{"num_prbs": 6, **allocation})
    return pb.SelectMcsRequest(cell_id=cell_id, slot=slot, allocation=allocation, ues=ues)


def as_given(request):
    """With exact reports, the model of a receiver is all that a stated error leaves out."""
    request.channel.error_power = 0
    return request


def exact(h, representation=1, **fields):
    return srs_report(h, representation, estimate_noise=0, **fields)


def column(reply, name):
    return [getattr(grant, name) for one in reply.candidates for grant in one.grants]


def assert_the_same_bmdr(by_reports, by_channel):
    """A report loses its timing, and K-best's predictor is not quite blind to a phase."""
    differences = np.abs(np.subtract(column(by_reports, "bmdr"), column(by_channel, "bmdr")))
    of_lmmse, of_kbest = differences.reshape(2, -1)
    assert of_lmmse.max() < 2e-4
    assert of_kbest.max() < 3e-3


@pytest.mark.parametrize(("representation", "least_share"), [(1, 0.995), (0, 0.9)])
def test_fixed_point_reports_get_the_grants_of_the_float_channel(stub, representation, least_share):
    same = []
    for seed in range(50):
        h = rayleigh(seed, 24, 16, 4, seed % 16 - 6) * np.float32([0.4, 1, 1, 2])
        sources = [pb.SrsSource(report=exact(h[..., [ue]], representation)) for ue in range(4)]
        replies = (
            stub.SelectMcs(as_given(from_reports(*sources, num_prbs=24))),
            stub.SelectMcs(raw_request(h)),
        )
        same += np.equal(*(column(reply, "mcs_index") for reply in replies)).tolist()
    assert np.mean(same) >= least_share


@pytest.mark.parametrize(("start_prb", "num_prbs"), [(12, 8), (13, 6)])
def test_prgs_the_place_in_the_band_the_power_offset_and_the_precoder(stub, start_prb, num_prbs):
    wide, narrow, two = rayleigh(1, 8, 4, 4, 8), rayleigh(2, 6, 4, 1, 2), rayleigh(3, 30, 4, 2, 9)
    precoder = np.array([[1, 1], [1j, 1j], [1, -1], [1j, -1j]]) / 8**0.5
    sources = (
        pb.SrsSource(report=exact(wide, prg_size=4, start_prb=4), precoder=tensor(precoder)),
        pb.SrsSource(report=exact(narrow, prg_size=2, start_prb=10), power_offset_db=6),
        pb.SrsSource(report=exact(two)),
    )
    prbs = np.arange(start_prb, start_prb + num_prbs)
    parts = wide[(prbs - 4) // 4] @ precoder, narrow[(prbs - 10) // 2] * 10**0.3, two[prbs] / 2**0.5
    request = from_reports(*sources, layers=(2, 1, 2), start_prb=start_prb, num_prbs=num_prbs)
    for ue in request.ues:
        ue.fixed_mcs = 12
    by_reports = stub.SelectMcs(as_given(request))
    request.channel.CopyFrom(raw_request(np.concatenate(parts, 2)).channel)
    for ue in request.ues:
        ue.ClearField("srs")
    assert_the_same_bmdr(by_reports, stub.SelectMcs(request))


def test_a_stored_report_serves_until_a_newer_one_or_a_release(stub, cell):
    def store(h, slot):
        return stub.StoreSrs(
            pb.StoreSrsRequest(cell_id=cell, reports=[srs_report(h, ue_id=1, slot=slot)])
        ).stored

    def mcs(source=None):
        return stub.SelectMcs(from_reports(source, cell_id=cell)).grants[0].mcs_index

    strong, weak = H[..., :1], H[..., :1] / 4
    inline = [mcs(pb.SrsSource(report=srs_report(h))) for h in (strong, weak)]
    assert inline[0] > inline[1]
    assert (store(strong, 20), mcs(), mcs(pb.SrsSource(power_offset_db=-12.04))) == (1, *inline)
    assert (store(weak, 10), mcs()) == (0, inline[0])
    assert (store(weak, 30), mcs()) == (1, inline[1])
    assert (
        "before the slot of an SRS report"
        in refusal(stub.SelectMcs, from_reports(None, cell_id=cell, slot=29))[1]
    )
    assert stub.ReleaseUes(pb.ReleaseUesRequest(cell_id=cell, ue_ids=[1])).released == 1
    assert (
        "ues[0] has no SRS report" in refusal(stub.SelectMcs, from_reports(None, cell_id=cell))[1]
    )


def test_each_report_ages_from_its_own_slot(stub, cell):
    for slot in range(0, 400, 4):
        gain = np.float32(1 + 0.3 * np.sin(slot / 15))
        sources = [
            pb.SrsSource(report=exact(h * gain, slot=at))
            for h, at in (
                (H[..., :1] * [[1], [1], [0], [0]], slot),
                (H[..., 1:] * [[0], [0], [1], [1]], slot + 4),
            )
        ]
        stale, fresh = stub.SelectMcs(from_reports(*sources, cell_id=cell, slot=slot + 4)).grants
    rise_db = 20 * np.log10((1 + 0.3 * np.sin(400 / 15)) / gain)
    assert (stale.forecast_db, fresh.forecast_db) == pytest.approx((rise_db, 0), abs=0.05)


def test_a_stated_noise_leaves_the_forecast_to_the_whole_report(stub, cell):
    """The allocation moves, so a forecast of its own PRBs would have no history."""
    forecasts = {}
    for slot in range(0, 380, 4):
        source = pb.SrsSource(
            report=exact(H[..., :1] * np.float32(1 + 0.3 * np.sin(slot / 15)), slot=slot)
        )
        for ue_id, noise in enumerate((None, {"noise_power": 2})):
            request = from_reports(source, num_prbs=1, cell_id=cell, slot=slot + 4)
            request.allocation.start_prb, request.ues[0].ue_id = slot // 4 % len(H), ue_id
            request.MergeFrom(pb.SelectMcsRequest(channel=noise))
            forecasts[ue_id] = stub.SelectMcs(request).grants[0].forecast_db
    rise_db = 20 * np.log10((1 + 0.3 * np.sin(380 / 15)) / (1 + 0.3 * np.sin(376 / 15)))
    assert list(forecasts.values()) == pytest.approx([rise_db] * 2, abs=0.05)


def test_reports_get_what_a_channel_from_srs_gets(stub):
    h = measure_srs(multipath(0, 24, 8, 4, 8), 1, np.random.default_rng(0))
    snrs_db = 10 * np.log10(np.mean(abs(h) ** 2, axis=(0, 1)) - 1 / 6)
    sources = [pb.SrsSource(report=srs_report(h[..., [ue]], snr_db=snrs_db[ue])) for ue in range(4)]
    by_reports, whole = stub.SelectMcs(from_reports(*sources, num_prbs=24)), raw_request(h)
    whole.channel.source = pb.ChannelEstimate.SOURCE_SRS
    assert min(column(by_reports, "receiver_loss_db")) > 0.3
    for name in ("receiver_loss_db", "effective_sinr_db"):
        assert column(by_reports, name) == pytest.approx(
            column(stub.SelectMcs(whole), name), abs=0.15
        )


@pytest.mark.parametrize("samples", [(), (6,)])
def test_a_group_from_reports_may_have_a_noise_covariance(stub, samples):
    interferer = H[0, :, :1] * np.arange(1, 7).reshape(6, 1, 1) if samples else H[0, :, :1]
    covariance = tensor(np.eye(4) + interferer @ interferer.conj().swapaxes(-1, -2))
    request = from_reports(*(pb.SrsSource(report=exact(H[..., [ue]])) for ue in range(2)))
    white, whole = column(stub.SelectMcs(request), "effective_sinr_db"), raw_request()
    for one in (request, whole):
        one.channel.noise_covariance.CopyFrom(covariance)
    assert min(np.subtract(white, column(stub.SelectMcs(request), "effective_sinr_db"))) > 1
    by_reports, by_channel = stub.SelectMcs(as_given(request)), stub.SelectMcs(whole)
    assert_the_same_bmdr(by_reports, by_channel)


@pytest.mark.parametrize(
    ("first", "sounded", "carrier"), [(0, 272, 273), (0, 104, 106), (3, 48, 51)]
)
def test_prbs_beyond_a_report_take_its_nearest_prg(stub, first, sounded, carrier):
    h = rayleigh(0, sounded // 4, 4, 1, 0)
    source = pb.SrsSource(report=exact(h, prg_size=4, start_prb=first))
    by_report = stub.SelectMcs(as_given(from_reports(source, num_prbs=carrier)))
    nearest = h[((np.arange(carrier) - first) // 4).clip(0, len(h) - 1)]
    by_channel = stub.SelectMcs(raw_request(nearest))
    assert column(by_report, "bmdr") == pytest.approx(column(by_channel, "bmdr"), abs=2e-4)


def test_hops_are_merged_and_each_prb_takes_the_newest(stub, cell):
    def store(h, **fields):
        report = exact(h, ue_id=1, **fields)
        return stub.StoreSrs(pb.StoreSrsRequest(cell_id=cell, reports=[report])).stored

    def check(h, start_prb=0):
        request = as_given(from_reports(None, cell_id=cell, num_prbs=len(h), start_prb=start_prb))
        expected = column(stub.SelectMcs(raw_request(h)), "bmdr")
        assert column(stub.SelectMcs(request), "bmdr") == pytest.approx(expected, abs=2e-4)

    low, high, middle = (rayleigh(seed, 12, 4, 1, 3 * seed) for seed in range(3))
    assert (store(high, slot=10, start_prb=12), store(low, slot=0)) == (1, 1)
    check(low), check(high, 12), check(np.concatenate([low, high]))
    assert (store(middle, slot=20, start_prb=6), store(middle, slot=5, start_prb=9)) == (1, 0)
    check(np.concatenate([low[:6], middle, high[6:]]))
    far = from_reports(None, cell_id=cell, start_prb=30)
    assert "reaches more than 8 beyond" in refusal(stub.SelectMcs, far)[1]


def test_each_hop_ages_from_its_own_slot(stub, cell):
    h = 3 * fading(0, 400, (6, 4, 1), 0.02)
    for slot in range(0, 400, 4):
        report = exact(h[slot], ue_id=1, slot=slot, start_prb=6 * (slot // 4 % 2))
        stub.StoreSrs(pb.StoreSrsRequest(cell_id=cell, reports=[report]))
    stale, fresh = (
        stub.SelectMcs(from_reports(None, cell_id=cell, slot=slot, start_prb=start_prb)).grants[0]
        for start_prb in (0, 6)
    )
    assert stale.forecast_std_db > 0.2
    assert (fresh.forecast_db, fresh.forecast_std_db) == (0, 0)


GOOD = srs_report(H[..., :1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel_matrix": b"", "num_prgs": 0}, "channel_matrix: is empty: a null report"),
        ({"channel_matrix": bytes(96)}, "channel_matrix: is all zeros: a null report"),
        ({"channel_matrix": GOOD.channel_matrix[:-1]}, "channel_matrix: is truncated: 95 bytes"),
        ({"iq_representation": 0}, "channel_matrix: is too long"),
        ({"iq_representation": 2}, "iq_representation: is 2"),
        ({"num_antennas": 2**31}, "num_antennas: "),
        ({"prg_size": 0}, "prg_size: "),
        ({"start_prb": 272}, "num_prgs: the last PRG starts at PRB 277"),
        ({"snr_db": None}, "snr_db: is missing"),
        ({"snr_db": np.nan}, "snr_db: must be a number in [-100, 100]"),
        ({"estimate_noise": -1}, "estimate_noise: "),
        ({"slot": None}, "slot: is missing"),
    ],
)
def test_a_bad_report_is_named_and_stores_nothing(stub, cell, change, message):
    reports = [srs_report(H[..., :1], ue_id=1), srs_report(H[..., :1], **change)]
    code, details = refusal(stub.StoreSrs, pb.StoreSrsRequest(cell_id=cell, reports=reports))
    assert (code, details[: 11 + len(message)]) == ("INVALID_ARGUMENT", f"reports[1].{message}")
    assert not stub.GetCellState(pb.GetCellStateRequest(cell_id=cell)).ues
    details = refusal(stub.SelectMcs, from_reports(pb.SrsSource(report=reports[1])))[1]
    assert details.startswith(f"ues[0].srs.report.{message}")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"report": srs_report(H[:, :2, :1])}, {}, "ues[1].srs: the report has 2 antennas"),
        (
            {"report": srs_report(H[..., :1], start_prb=9)},
            {},
            "ues[1].srs: the report covers PRBs 9 to 14",
        ),
        ({}, {"layers": (1, 2)}, "ues[1].num_layers: is 2, and the report has 1 ports"),
        ({"precoder": tensor(np.ones((2, 1)))}, {}, "ues[1].srs.precoder: shape (2, 1)"),
        ({"precoder": tensor(np.full((1, 1), np.nan))}, {}, "ues[1].srs.precoder: holds NaN"),
        ({"power_offset_db": np.inf}, {}, "ues[1].srs.power_offset_db: "),
    ],
)
def test_reports_that_do_not_fit_the_request(stub, source, options, message):
    request = from_reports(
        pb.SrsSource(report=GOOD), pb.SrsSource(**{"report": GOOD} | source), **options
    )
    assert refusal(stub.SelectMcs, request)[1].startswith(message)


def test_a_report_cannot_come_with_a_channel(stub):
    request = from_reports(pb.SrsSource(report=GOOD), pb.SrsSource(report=GOOD))
    request.channel.CopyFrom(raw_request().channel)
    assert refusal(stub.SelectMcs, request)[1] == "ues[0].srs: cannot be set with channel"


@given(
    shape=st.tuples(st.integers(0, 4), st.integers(1, 4), st.integers(1, 6)),
    representation=st.integers(0, 1),
    prg_size=st.integers(1, 8),
    snr_db=st.floats(-101, 101),
    offset_db=st.floats(-101, 101),
    slot=st.integers(0, 3000),
    data=st.data(),
)
def test_any_payload_gets_finite_grants_or_invalid_argument(
    stub, shape, representation, prg_size, snr_db, offset_db, slot, data
):
    size = int(np.prod(shape)) * (2 << representation)
    report = pb.SrsReport(
        slot=slot,
        iq_representation=representation,
        **dict(zip(("num_ports", "num_antennas", "num_prgs"), shape, strict=True)),
        prg_size=prg_size,
        channel_matrix=data.draw(st.binary(min_size=size, max_size=size) | st.just(b"\x80" * size)),
        snr_db=snr_db,
    )
    source = pb.SrsSource(report=report, power_offset_db=offset_db)
    call = stub.SelectMcs.future(from_reports(source, source, cell_id=7, slot=slot + 4, num_prbs=2))
    assert call.code().name in ("OK", "INVALID_ARGUMENT")
    for grant in call.result().grants if call.code().name == "OK" else ():
        assert np.isfinite([value for _, value in grant.ListFields()]).all()
