"""Our LDPC decoder against Sionna's 20-iteration BP, on one core: SNR at CER 10%, and speed.

python tests/benchmarks/decoder.py
"""

import time

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.segmentation import Code
from linkadapt.offline.link.bmdr import receive
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.link.ldpc_encoder import encode
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.tables.curve_fit import fit_waterfall

CODES = [
    Code(2, 1440, 2880, 2),
    Code(2, 304, 1440, 2),
    Code(2, 960, 1440, 6),
    Code(1, 2592, 2880, 8),
]
TRIALS, BATCH = 384, 32


def compare(code, table):
    rng, order, ours = np.random.default_rng(1), code.modulation_order, Decoder(code)
    theirs = LDPC5GDecoder(LDPC5GEncoder(code.info_bits, code.coded_bits, order), num_iter=20)
    decoders = [ours.decode, lambda llrs: theirs(torch.from_numpy(llrs)).numpy()]
    snrs_db = np.array([table.snr_db(code, cer) for cer in (0.3, 0.05)])
    errors, seconds = np.zeros((2, len(snrs_db))), np.zeros(2)
    for decode in decoders:
        decode(np.zeros((BATCH, code.coded_bits), np.float32))
    for point, snr_db in enumerate(snrs_db):
        h = np.full((1, 1, 1), 10 ** (snr_db / 20), np.complex64)
        for _ in range(TRIALS // BATCH):
            info = rng.integers(2, size=(BATCH, code.info_bits), dtype=np.uint8)
            y = receive(h, modulate(encode(code, info).reshape(1, 1, -1, order)), rng)
            llrs = detect_lmmse(y, h, np.array([order]))[0].T.reshape(BATCH, -1)
            for which, decode in enumerate(decoders):
                start = time.process_time()
                decoded = decode(llrs)
                seconds[which] += time.process_time() - start
                errors[which, point] += (decoded != info).any(axis=1).sum()
    trials, place = np.full(len(snrs_db), TRIALS), PROBITS.index(1.282)
    own_db, their_db = (fit_waterfall(snrs_db, trials, counts)[place] for counts in errors)
    own_rate, their_rate = trials.sum() / seconds
    print(
        f"k {code.info_bits} n {code.coded_bits} order {order}: {own_db - their_db:+.2f} dB, "
        f"{own_rate:.0f} against {their_rate:.0f} codewords/s, {own_rate / their_rate:.0f} times"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    shipped = load_bundle().table
    for one in CODES:
        compare(one, shipped)
