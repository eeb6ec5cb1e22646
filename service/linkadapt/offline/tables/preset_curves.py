"""Fits a preset's decoder curves to the shipped table, as `tables import` does for a bundle.

python -m linkadapt.offline.tables.preset_curves oai tests/benchmarks/oai/awgn.csv
"""

import shlex
import sys
from pathlib import Path
from typing import Any

from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import write_bytes
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.stored import Provenance
from linkadapt.offline.bundle_writer import as_json
from linkadapt.offline.tables.corrections import Indexing, import_curves
from linkadapt.presets import DecoderCurves, find_preset


def main(preset: Any, curves: str) -> None:
    if (out := find_preset(preset).decoder_curves) is None:
        raise InvalidInputError("preset", f"{preset} has no decoder curves")
    corrections, notes = import_curves([Path(curves)], load_bundle().table, Indexing("qam64"))
    if notes:
        raise InvalidInputError(curves, notes[0])
    command = shlex.join(["python", "-m", "linkadapt.offline.tables.preset_curves", preset, curves])
    fitted = DecoderCurves(provenance=Provenance.now(command, None), corrections=tuple(corrections))
    write_bytes(out, as_json(fitted))


if __name__ == "__main__":
    main(*sys.argv[1:])
