"""Builds the CER table: the paper's Algorithm 1 over a grid of codes."""

import numpy as np

from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.model.curves.table_format import UNREACHABLE_DB, Curve, TableFile
from linkadapt.model.stored import Provenance
from linkadapt.offline.link.ldpc_decoder import ITERATIONS
from linkadapt.offline.runner import Runner
from linkadapt.offline.tables.curve_fit import fit_waterfall
from linkadapt.offline.tables.grid import GRIDS, grid_specs
from linkadapt.offline.tables.waterfall import simulate_waterfall


def build_table(runner: Runner, size: str, seed: int, command: str) -> TableFile:
    specs = grid_specs(GRIDS[size], seed)
    results = runner.results("waterfalls", simulate_waterfall, list(specs.values()))
    curves = []
    for ((graph, order, rate, bits), spec), result in zip(specs.items(), results, strict=True):
        points = result["points"]
        nodes = np.minimum(fit_waterfall(*points.T), UNREACHABLE_DB)
        curve = {
            "base_graph": graph,
            "modulation_order": order,
            "grid_rate": rate,
            "grid_info_bits": bits,
            "info_bits": spec.code.info_bits,
            "coded_bits": spec.code.coded_bits,
            "points": [
                (round(snr_db, 4), round(float(awgn_bmdr(order, snr_db)), 5), trials, errors)
                for snr_db, trials, errors in points.tolist()
            ],
            "snr_db": nodes.round(3).tolist(),
        }
        curves.append(Curve.model_validate(curve))
    return TableFile(
        provenance=Provenance.now(command, seed),
        decoder=f"layered sum-product, {ITERATIONS} iterations",
        curves=tuple(curves),
    )
