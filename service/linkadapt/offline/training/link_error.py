"""Measures how far real decoding behind a detector strays from the AWGN table.

The same BMDR does not decode equally well when it is spread unevenly over the band, or when a
detector's LLRs are not true probabilities. Each layer's LLRs are fed to the decoder with a code
for which the table expects a few errors. Descrambled, they stand for any codeword.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr
from scipy.stats import binom, norm

from linkadapt.arrays import Real
from linkadapt.model.curves.awgn import awgn_snr_db
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.model.predictor.description import LinkError
from linkadapt.nr.segmentation import MAX_INFO_BITS, Code
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.link.bmdr import measured_bmdr
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.runner import Result
from linkadapt.offline.training.labels import LabelSpec, detected
from linkadapt.offline.training.shards import Batch, Shard

_TRIALS = 96
_LAYERS_PER_GROUP = 3
# The rates at which each modulation order is granted.
_RATES = {2: (0.06, 0.7), 4: (0.3, 0.7), 6: (0.4, 0.93), 8: (0.62, 0.93)}


@dataclass(frozen=True)
class LinkSpec:
    labels: LabelSpec
    table_sha256: str
    table: CerTable = field(repr=False)


def link_shard(spec: LinkSpec) -> Result:
    return decode_trials(spec.labels.shard, detected(spec.labels)[1], spec.table)


def decode_trials(shard: Shard, llrs: Iterable[tuple[Batch, Real]], table: CerTable) -> Result:
    """`trials`: [effective SNR less each node of the code's curve..., spread, rate, errors]."""
    rng, rows = shard.generator("decoding"), []
    for batch, values in llrs:
        bmdr = measured_bmdr(values, batch.bits, batch.orders)
        descrambled = np.where(batch.bits, -values, values)
        first_bits = np.cumsum(batch.orders) - batch.orders
        for start in range(0, len(bmdr), shard.samples):
            samples = slice(start, start + shard.samples)
            for layer in rng.permutation(shard.layers)[:_LAYERS_PER_GROUP]:
                bits = slice(first_bits[layer], first_bits[layer] + batch.orders[layer])
                if row := _try(descrambled[samples, bits], bmdr[samples, layer], table, rng):
                    rows.append(row)
    return {"trials": np.array(rows).reshape(-1, len(PROBITS) + 3)}


def _try(pool: Real, bmdr: Real, table: CerTable, rng: np.random.Generator) -> list[float] | None:
    """`pool` is one layer's LLRs, [samples, bits, draws]."""
    samples, order, draws = pool.shape
    # Whole sweeps of the band, as a transport block has.
    sweep = SUBCARRIERS_PER_PRB * samples
    wanted_bits = np.exp(rng.uniform(np.log(1000), np.log(7000)))
    symbols = sweep * max(round(wanted_bits / max(bmdr.mean(), 0.1) / order / sweep), 1)
    snr_db = float(awgn_snr_db(order, bmdr.mean()))
    code = _code_at(table, order, symbols, snr_db, float(rng.choice([0.3, 0.1, 0.03])))
    if code is None:
        return None
    first = np.arange(symbols) // SUBCARRIERS_PER_PRB % samples * draws
    picks = first + rng.integers(draws, size=(_TRIALS, symbols))
    received = pool.swapaxes(1, 2).reshape(-1, order).take(picks, axis=0).reshape(_TRIALS, -1)
    errors = Decoder(code).decode(received).any(axis=1).sum()
    return [*(snr_db - table.snr_nodes_db(code)), bmdr.std(), code.rate, errors]


def _code_at(table: CerTable, order: int, symbols: int, snr_db: float, cer: float) -> Code | None:
    """The code of this length that has `cer` at `snr_db`, if such a rate is ever granted."""

    def code(rate: float) -> Code:
        bits = int(rate * symbols * order)
        graph = 2 if bits <= MAX_INFO_BITS[2] and rate <= 0.67 else 1
        return Code(graph, bits, symbols * order, order)

    low, high = _RATES[order]
    if not table.snr_db(code(low), cer) < snr_db < table.snr_db(code(high), cer):
        return None
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if table.snr_db(code(middle), cer) < snr_db else (low, middle)
    found = code(low)
    return found if found.base_graph == 2 or found.rate > 0.25 else None


def fit_link_error(results: Sequence[Result]) -> LinkError:
    """Maximum likelihood, with a weak pull to no bias and a tenth of a dB for small jobs."""
    rows = np.concatenate([result["trials"] for result in results])
    headroom, (spread, rate, errors) = rows[:, : len(PROBITS)], rows[:, len(PROBITS) :].T
    shifts_db = np.linspace(-2, 3, 201)
    # [trial, shift]: the likelihood of its errors if its decoding needs that much more SNR.
    cer = np.array([ndtr(-np.interp(-shifts_db, -row, PROBITS)) for row in headroom])
    fits = binom.logpmf(errors[:, None], _TRIALS, cer.reshape(-1, len(shifts_db)).clip(1e-6))
    start, leeway = np.array([0.0, 0.0, 0.0, 0.1, 0.3]), np.array([0.2, 1, 0.5, 0.1, 0.5])

    def misfit(x: Real) -> float:
        mean, std = x[0] + x[1] * spread + x[2] * (rate - 0.5), x[3] + x[4] * spread
        prior = norm.logpdf(shifts_db, mean[:, None], std[:, None])
        total = logsumexp(fits + prior, axis=1) - logsumexp(prior, axis=1)
        return float(-total.sum() + (((x - start) / leeway) ** 2).sum() / 2)

    bounds = [(-1, 2), (-5, 10), (-5, 5), (0.02, 2), (0, 10)]
    terms = minimize(misfit, start, bounds=bounds).x.round(4).tolist()
    return LinkError(
        **dict(zip(LinkError.model_fields, [*terms, len(rows) * _TRIALS], strict=True))
    )
