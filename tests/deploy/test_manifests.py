import subprocess
import sys
from pathlib import Path

import yaml

from linkadapt.server.settings import Settings

DEPLOY, TOOLS = Path(__file__).parents[2] / "deploy", Path(sys.executable).parent


def test_kubernetes_and_compose_files_fit_their_schemas():
    subprocess.run(
        [TOOLS / "kubernetes-validate", "--strict", DEPLOY / "kubernetes/linkadapt.yaml"],
        check=True,
    )
    subprocess.run(
        [
            TOOLS / "check-jsonschema",
            "--builtin-schema",
            "vendor.compose-spec",
            DEPLOY / "compose.yaml",
        ],
        check=True,
    )


def test_they_name_real_settings_and_files():
    service = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    _, replicas, _ = yaml.safe_load_all((DEPLOY / "kubernetes/linkadapt.yaml").read_text())
    (container,) = replicas["spec"]["template"]["spec"]["containers"]
    names = {*service["linkadapt"]["environment"], *(one["name"] for one in container["env"])}
    assert names <= {f"LINKADAPT_{name.upper()}" for name in Settings.model_fields}
    for volume in (*service["prometheus"]["volumes"], *service["grafana"]["volumes"]):
        assert (DEPLOY / volume.partition(":")[0]).exists()
