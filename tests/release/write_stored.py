"""Has the releases write the files in stored/ that test_stored.py opens. The recording is left as
it is, once there is one: it was written by the release that brought its format.

PYTHONPATH=tests python tests/release/write_stored.py
"""

import lzma
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from recorded_cell import record_all_calls
from release.checkout import FIRST, ROOT, SECOND, STORED, checked_out

# Runs in the first release, whose modules these are.
SMALL_JOB = """
from pathlib import Path
from linkadapt.model.stored import Provenance
from linkadapt.offline.jobs.labels import LabelSpec, label_shard
from linkadapt.offline.jobs.plans import NetworkPlan
from linkadapt.offline.jobs.runner import Runner
from linkadapt.offline.jobs.shards import Shard
from linkadapt.offline.stimulus import export_stimulus

shards = {name: (Shard(name, 0, 1, 2, 4, 2, 64),) for name in ("labels", "calibration", "link")}
with Runner(Path("job/work"), workers=0) as runner:
    runner.map("labels", label_shard, [LabelSpec("lmmse", shards["labels"][0])])
    made = Provenance.now("write_stored.py", 1)
    export_stimulus(runner, [NetworkPlan(2, shards, 10, (8,))], Path("job/stimulus"), made)
"""


def shown(release, path):
    return subprocess.check_output(["git", "show", f"{release}:{path}"], cwd=ROOT)


if __name__ == "__main__":
    for version, release in enumerate((FIRST, SECOND), 1):
        manifest, table = (shown(release, f"models/{name}.json") for name in ("manifest", "table"))
        (STORED / f"format{version}_manifest.json").write_bytes(manifest)
        (STORED / f"format{version}_table.json.xz").write_bytes(lzma.compress(table))
    (STORED / "format1_scenario.toml").write_bytes(shown(FIRST, "examples/study.toml"))
    settings = re.search(rb"```toml\n(.*?)```", shown(FIRST, "docs/server.md"), re.DOTALL)[1]
    (STORED / "format1_settings.toml").write_bytes(settings)
    with tempfile.TemporaryDirectory() as folder:
        environment = checked_out(FIRST, Path(folder))
        subprocess.run([sys.executable, "-c", SMALL_JOB], cwd=folder, env=environment, check=True)
        shutil.rmtree(Path(folder, "job/work/groups"))
        shutil.make_archive(STORED / "format1_job", "zip", Path(folder, "job"))
    if not (recording := STORED / "format1.recording.gz").exists():
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(record_all_calls(Path(folder), slots=30), recording)
