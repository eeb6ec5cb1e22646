"""Seeded requests of every kind, and how two replies to one of them may differ."""

import json
import lzma
import shutil

import numpy as np

from linkadapt.bench.traffic import multipath_channels
from linkadapt.v1 import link_adaptation_pb2 as pb
from release.checkout import STORED
from serving import srs_report, tensor

MCS_TABLES = {"mine": [[6, 700], [2, 100], [4, 512.5], [8, 900], [2, 640]]}
DETECTORS = ["lmmse", "kbest32", "kbest32-plain", "ep", "ep-common"]
PRECODED_PRBS = (1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16, 18, 20, 24)


def as_first_released(folder):
    """Gives a copy of the shipped bundle the first release's manifest and table."""
    shutil.copy((STORED / "format1_manifest.json"), folder / "manifest.json")
    table = (STORED / "format1_table.json.xz").read_bytes()
    (folder / "table.json").write_bytes(lzma.decompress(table))


def with_common_order(bundle, folder):
    """A copy of the first release's bundle, which also has `ep-common`: `ep`, with one modulation
    for all layers."""
    as_first_released(shutil.copytree(bundle, folder))
    manifest = json.loads((path := folder / "manifest.json").read_text())
    manifest["detectors"]["ep-common"] = manifest["detectors"]["ep"] | {"common_order": True}
    path.write_text(json.dumps(manifest))
    return folder


def as_released(group):
    """Makes a request ask for what the first release did: exact reports, and an ideal receiver."""
    for ue in group.ues:
        if ue.srs.HasField("report"):
            ue.srs.report.estimate_noise = 0
    if not group.channel.HasField("h"):
        group.channel.error_power = 0
    return group


def varied_ue(rng, ue_id, layers, may_precode):
    ue = pb.Ue(ue_id=ue_id, num_layers=layers)
    ue.mcs_table = rng.choice(["qam64", "qam256", "qam256", "qam64_low_se", "mine"])
    ue.target_bler = rng.choice([0.1, 0.1, 0.1, 0.01, 1e-3, 1e-5, 0.6])
    top, kind = 4 if ue.mcs_table == "mine" else 27, rng.integers(16)
    if kind == 0:
        ue.fixed_mcs = rng.integers(top + 1)
    elif kind == 1:
        ue.min_mcs, ue.max_mcs = sorted(rng.integers(top + 1, size=2))
    elif kind == 2:
        ue.modulation_orders.extend(rng.choice([2, 4, 6], 2))
    elif kind == 3:
        ue.bmdr_offset = rng.normal(0, 0.04)
    elif kind == 4 and may_precode and layers == 1:
        ue.transform_precoding, ue.pi2_bpsk = True, bool(rng.integers(2))
    return ue


def varied_group(rng, ue_ids, layers, most_samples=48):
    """A request with no channel yet, and [samples, antennas, layers] at unit noise for it."""
    prbs = int(rng.choice([rng.integers(1, 25), rng.integers(1, 276)], p=[0.8, 0.2]))
    request = pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=prbs))
    if rng.random() < 0.3:
        request.allocation.num_symbols = rng.integers(3, 15)
        request.allocation.dmrs_res_per_prb = rng.choice([6, 12, 24])
    for ue_id, own in zip(ue_ids, layers, strict=True):
        request.ues.append(varied_ue(rng, ue_id, own, prbs in PRECODED_PRBS))
    if sum(layers) <= 8 and not any(ue.transform_precoding for ue in request.ues):
        request.detectors.extend(rng.permutation(DETECTORS[:4])[: rng.integers(4)])
    request.search = rng.choice([0, 0, pb.SEARCH_JOINT, pb.SEARCH_ALGORITHM2])
    if rng.random() < 0.2:
        request.efficiency_weight = rng.choice([0, 0.5, 0.9, 0.99])
    antennas = max(int(rng.choice([2, 4, 4, 8, 16])), sum(layers) - 1)
    h = multipath_channels(1, min(prbs, most_samples), antennas, sum(layers), rng)[0]
    extreme_db = rng.choice([0, -30, 40, 90], p=[0.92, 0.03, 0.03, 0.02])
    gains_db = extreme_db + rng.uniform(-3, 10) + rng.normal(0, 4, sum(layers))
    return request, (h * 10 ** (gains_db / 20)).astype(np.complex64)


def give_channel(rng, request, h):
    request.channel.h.CopyFrom(tensor(h))
    request.channel.noise_power, kind = rng.choice([1.0, 0.5]), rng.integers(10)
    if kind == 0:
        interferer = h[0, ::-1, :1] / np.linalg.norm(h[0, :, 0])
        covariance = np.eye(len(interferer)) + 9 * interferer @ interferer.conj().T
        request.channel.noise_covariance.CopyFrom(tensor(covariance))
    elif kind == 1:
        request.channel.error_power = 0.3


def give_reports(rng, request, h, slot=0):
    """Each UE gets a report of its own layers as ports."""
    prbs, first = request.allocation.num_prbs, 0
    start_prb = request.allocation.start_prb = rng.integers(min(275 - prbs, 4) + 1)
    for ue in request.ues:
        size = max(int(rng.choice([1, 2, 4])), -(-(start_prb + prbs) // len(h)))
        prgs = np.minimum(np.arange(-(-(start_prb + prbs) // size)), len(h) - 1)
        own, first = h[prgs, :, first : first + ue.num_layers], first + ue.num_layers
        ue.srs.report.CopyFrom(srs_report(own, int(rng.integers(2)), prg_size=size, slot=slot))
        ue.srs.report.snr_db = min(ue.srs.report.snr_db, 100)
        ue.srs.power_offset_db = rng.choice([0, -3, 2])
        if rng.random() < 0.3:
            turns = 1j ** rng.integers(4, size=(ue.num_layers, ue.num_layers))
            ue.srs.precoder.CopyFrom(tensor(turns / ue.num_layers))


def stateless_request(rng, most_samples=48):
    count = rng.choice([1, 2, 3, 4, 4, 4, 6, 8, 12], p=np.array([2, 3, 2, 3, 3, 3, 2, 1, 1]) / 20)
    layers = rng.choice([1, 2, 4], count, p=[0.8, 0.15, 0.05] if count <= 4 else [1, 0, 0])
    request, h = varied_group(rng, range(count), layers.tolist(), most_samples)
    (give_channel if rng.random() < 0.7 else give_reports)(rng, request, h)
    return request
