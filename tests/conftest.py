import os
import shutil

import pytest
from hypothesis import settings

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
os.environ["TORCHDYNAMO_DISABLE"] = "1"  # Sionna's K-best would call a C++ compiler
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def bundle():
    from linkadapt.model.bundle.loading import load_bundle

    return load_bundle()


@pytest.fixture(scope="session")
def adapter(bundle):
    """With every shipped detector but `ml`, which stops at two layers."""
    from linkadapt import LinkAdapter

    return LinkAdapter(detectors=[name for name in bundle.detectors if name != "ml"])


@pytest.fixture
def bundle_copy(bundle, tmp_path):
    return shutil.copytree(bundle.folder, tmp_path / "bundle")


@pytest.fixture(scope="session")
def server():
    from linkadapt.server.app import Server
    from linkadapt.server.settings import Settings

    running = Server(Settings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0"))
    yield running
    running.stop()


@pytest.fixture
def here(tmp_path):
    """Options that run a job in this process, with a work folder of its own."""
    return "--workers", 0, "--work-dir", tmp_path / "work"
