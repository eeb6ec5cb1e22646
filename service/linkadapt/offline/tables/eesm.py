"""Fits EESM's β for each MCS, by real decoding at the LMMSE SINRs of training channels."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from linkadapt.arrays import Real
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.curves.sinr_mapping import EesmBeta, effective_sinr_db
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import STANDARD_TABLES, Mcs
from linkadapt.nr.segmentation import code_block_target, transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.tables.curve_fit import measured_probits
from linkadapt.offline.training.groups import NUM_PRBS, modelled_channels

# By size: channels for each MCS, and slots on each.
SIZES = {"quick": (2, 16), "full": (24, 32)}
_ALLOCATION = Allocation(NUM_PRBS, num_symbols=5)
_LAYERS, _SITES = 4, 12
_USUAL_ERROR_DB = 0.08


@dataclass(frozen=True)
class _SinrSpec:
    seed: int
    index: int


def _sinr_profiles(spec: _SinrSpec) -> Result:
    h = modelled_channels(8, NUM_PRBS, _LAYERS, generator(spec.seed, "eesm channels", spec.index))
    gram = gram_matrix(h * np.sqrt(20 / h.shape[2])).reshape(-1, _LAYERS, _LAYERS)
    return {"sinr": lmmse_sinr(gram).reshape(-1, NUM_PRBS, _LAYERS)[..., -1]}


@dataclass(frozen=True)
class _BetaSpec:
    mcs: Mcs
    size: str
    seed: int
    table_sha256: str
    table: CerTable = field(repr=False)
    profiles: Real = field(repr=False)  # they follow from the seed


def _fit_beta(spec: _BetaSpec) -> Result:
    """Each channel is scaled to near the waterfall, and its measured BLER is read back off the
    AWGN curve. β is what makes EESM give those SNRs."""
    rng, (channels, slots) = generator(spec.seed, "eesm", spec.mcs), SIZES[spec.size]
    codes, order = transport_block(_ALLOCATION, spec.mcs, 1).codes, spec.mcs.modulation_order
    aim_db = spec.table.snr_db(codes[0], code_block_target(0.4, len(codes)))
    sinrs = np.array([_scaled(one, order, aim_db) for one in rng.choice(spec.profiles, channels)])
    errors = np.concatenate(
        [
            count_block_errors(detect_lmmse, h, _ALLOCATION, [(spec.mcs, 1)], slots, rng)
            for h in np.sqrt(sinrs)[..., None, None].astype(np.complex64)
        ]
    )
    cer = np.array([code_block_target((n + 0.5) / (slots + 1), len(codes)) for n in errors])
    z, _ = measured_probits(np.full(channels, slots), cer * (slots + 1) - 0.5)
    measured_db = np.interp(z, PROBITS, spec.table.snr_nodes_db(codes[0]))

    def error_db(log_beta: float) -> float:
        effective_db = effective_sinr_db("eesm", sinrs, order, np.exp(log_beta))
        return float(abs(effective_db - measured_db).mean())

    # At the lowest rates β hardly matters, so a weak prior holds it near the SNR's natural unit.
    usual = np.log((2**order - 1) / 2)
    best = minimize_scalar(
        lambda x: channels * error_db(x) / _USUAL_ERROR_DB + (x - usual) ** 2, bounds=(-2, 7)
    )
    return {"beta": np.exp(best.x), "mean_error_db": np.array(error_db(best.x))}


def _scaled(sinr: Real, order: int, aim_db: float) -> Real:
    def excess_db(gain_db: float) -> float:
        return float(effective_sinr_db("miesm", sinr * 10 ** (gain_db / 10), order)) - aim_db

    return np.asarray(sinr * 10 ** (brentq(excess_db, -90, 120) / 10))


def fit_eesm(runner: Runner, base: Bundle, size: str, seed: int) -> tuple[EesmBeta, ...]:
    sites = runner.results(
        "eesm-channels", _sinr_profiles, [_SinrSpec(seed, i) for i in range(_SITES)]
    )
    profiles = np.concatenate([site["sinr"] for site in sites])
    kinds = sorted(
        {(m.modulation_order, m.rate_x1024) for t in STANDARD_TABLES.values() for m in t}
    )
    table, digest = base.table.uncorrected(), base.manifest.table.sha256
    specs = [_BetaSpec(Mcs(0, *kind), size, seed, digest, table, profiles) for kind in kinds]
    return tuple(
        EesmBeta.model_validate(
            {
                "modulation_order": spec.mcs.modulation_order,
                "code_rate": spec.mcs.code_rate,
                **{name: round(float(value), 3) for name, value in fit.items()},
            }
        )
        for spec, fit in zip(specs, runner.results("eesm", _fit_beta, specs), strict=True)
    )
