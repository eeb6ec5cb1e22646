"""The table's interpolation against direct simulation, at codes that grants really use."""

from dataclasses import dataclass

import numpy as np

from linkadapt.model.curves.table import CerTable, probit
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import MAX_EFFECTIVE_RATE, Code, transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.bmdr import receive
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.link.ldpc_encoder import encode
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.tables.curve_fit import fit_waterfall

_BATCH = 32


@dataclass(frozen=True)
class TableRow:
    base_graph: int
    modulation_order: int
    info_bits: int
    rate: float
    table_snr_db: float  # both at CER 10%
    simulated_snr_db: float
    error_db: float


def random_codes(count: int, rng: np.random.Generator) -> list[Code]:
    """Of any standard MCS, on 1 to 273 PRBs, small ones as often as large ones."""
    choices, codes = [mcs for table in STANDARD_TABLES.values() for mcs in table], list[Code]()
    while len(codes) < count:
        allocation = Allocation(round(273 ** rng.random()), int(rng.integers(4, 15)))
        block = transport_block(allocation, choices[rng.integers(len(choices))], 1)
        if block.effective_rate <= MAX_EFFECTIVE_RATE:
            codes.append(block.codes[0])
    return codes


def direct_errors(decoder: Decoder, snr_db: float, trials: int, rng: np.random.Generator) -> int:
    """Random codewords through the encoder, the mapper, Gaussian noise and the demapper."""
    code, errors = decoder.code, 0
    h, order = np.full((1, 1, 1), 10 ** (snr_db / 20), np.complex64), code.modulation_order
    for _ in range(trials // _BATCH):
        info = rng.integers(2, size=(_BATCH, code.info_bits), dtype=np.uint8)
        symbols = modulate(encode(code, info).reshape(1, 1, -1, order))
        llrs = detect_lmmse(receive(h, symbols, rng), h, np.array([order]))
        errors += int((decoder.decode(llrs[0].T.reshape(_BATCH, -1)) != info).any(axis=1).sum())
    return errors


@dataclass(frozen=True)
class _DirectSpec:
    code: Code
    start_db: float
    seed: int


def _direct_point(spec: _DirectSpec) -> Result:
    """Walks from `start_db` until it has seen CERs well above and below 10%."""
    decoder, rng = Decoder(spec.code), generator(spec.seed, "direct", spec.code)
    step_db = 4 / np.sqrt(spec.code.info_bits)
    trials = _BATCH * int(np.clip(20_000 / spec.code.info_bits, 6, 64))
    errors = {0: direct_errors(decoder, spec.start_db, trials, rng)}
    while len(errors) < 60:
        if errors[min(errors)] < 0.25 * trials:
            place = min(errors) - 1
        elif errors[max(errors)] > 0.04 * trials:
            place = max(errors) + 1
        else:
            break
        errors[place] = direct_errors(decoder, spec.start_db + place * step_db, trials, rng)
    places, counts = np.array(sorted(errors.items())).T
    nodes = fit_waterfall(spec.start_db + places * step_db, np.full(len(places), trials), counts)
    return {"snr_db": np.array(np.interp(probit(0.1), PROBITS, nodes))}


def check_table(runner: Runner, table: CerTable, count: int, seed: int) -> list[TableRow]:
    table, codes = table.uncorrected(), random_codes(count, generator(seed, "codes"))
    specs = [_DirectSpec(code, round(min(table.snr_db(code, 0.1), 30), 1), seed) for code in codes]
    rows = []
    for code, result in zip(codes, runner.results("direct", _direct_point, specs), strict=True):
        looked_up, simulated = table.snr_db(code, 0.1), float(result["snr_db"])
        described = code.base_graph, code.modulation_order, code.info_bits, code.rate
        rows.append(TableRow(*described, looked_up, simulated, looked_up - simulated))
    return rows
