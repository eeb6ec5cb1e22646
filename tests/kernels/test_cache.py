"""Each test runs new processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import linkadapt

EXAMPLE = Path(__file__).parents[2] / "examples" / "umi_16x4.npz"
KERNEL = """
from linkadapt.arrays import Ints1D
from linkadapt.helper import scaled
from linkadapt.kernels.compiler import kernel

@kernel
def answer(values: Ints1D, index: int):
    return scaled(values[index])
"""
HELPER = """
from linkadapt.constants import FACTOR
from linkadapt.kernels.compiler import inline

@inline
def scaled(value):
    return FACTOR * value
"""
CALL = "import numpy, linkadapt.tiny as t; print(t.answer(numpy.arange(9)[:3], {}))"
# Root may write anywhere, so a folder is made unusable by a plain file in its way.
BLOCKED = "blocked/folder"


class Install:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "linkadapt"
        source = Path(linkadapt.__file__).parent
        shutil.copytree(source, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        for name, text in {"tiny": KERNEL, "helper": HELPER, "constants": "FACTOR = 10"}.items():
            (self.package / f"{name}.py").write_text(text)
        (folder / "blocked").touch()
        (folder / "tmp").mkdir()
        self.kernels = self.package / "__pycache__" / "kernels"

    def run(self, code, **variables):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
        own = {"HOME": self.folder / BLOCKED, "TMPDIR": self.folder / "tmp", **variables}
        environment = inherited | {"PYTHONDONTWRITEBYTECODE": "1"} | own
        return subprocess.run(
            [sys.executable, "-c", code],
            cwd=self.folder,
            env=environment,
            capture_output=True,
            text=True,
        )

    def answer(self, **variables):
        """What the kernel gives, and whether the process said that it compiled."""
        result = self.run(CALL.format(2), **variables)
        assert result.returncode == 0, result.stderr
        return int(result.stdout), "Compiling linkadapt's kernels" in result.stderr


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_an_edit_two_imports_away_is_noticed_and_an_unrelated_one_is_not(install):
    assert install.answer() == (20, True)
    (install.package / "client.py").write_text("")
    assert install.answer() == (20, False)
    constants = install.package / "constants.py"
    before = constants.stat()
    constants.write_text("FACTOR = 11")
    os.utime(constants, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert install.answer() == (22, True)
    assert len(list(install.kernels.iterdir())) == 1


@pytest.mark.parametrize(("limit", "least_workers", "most_workers"), [("max", 1, 2), ("1", 3, 3)])
def test_workers_compile_and_are_replaced_under_a_memory_limit(
    install, limit, least_workers, most_workers
):
    (install.folder / "memory.max").write_text(limit)
    three = KERNEL + "".join(
        f"\n@kernel\ndef {name}(index: int):\n    return scaled(index)\n" for name in "ab"
    )
    noting = "\nimport os\nopen(f'pid{os.getpid()}', 'w').close()\n"
    (install.package / "tiny.py").write_text(three + noting)
    result = install.run(
        "import linkadapt.tiny, linkadapt.kernels.loading as loading\n"
        "loading._MEMORY_LIMITS, loading._MAX_WORKERS = ['memory.max'], 2\n"
        "loading.load_kernels()"
    )
    assert result.stderr.splitlines()[-1] == "Compiling: 3 of 3 kernels are done."
    assert least_workers <= len(list(install.folder.glob("pid*"))) - 1 <= most_workers
    assert len(list(install.kernels.iterdir())) == 3


def test_a_damaged_file_is_compiled_again(install):
    install.answer()
    (path,) = install.kernels.iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    assert [install.answer(), install.answer()] == [(20, True), (20, False)]


def test_bounds_checking_never_gets_unchecked_code(install):
    assert install.run(CALL.format(5)).stdout == "50\n"
    assert "IndexError" in install.run(CALL.format(5), NUMBA_BOUNDSCHECK="1").stderr


def test_a_read_only_install_with_no_home_keeps_its_kernels_in_a_private_folder(install):
    (install.package / "__pycache__").touch()
    assert [install.answer(), install.answer()] == [(20, True), (20, False)]
    (private,) = (install.folder / "tmp").iterdir()
    private.chmod(0o777)  # anyone could now have put code there
    result = install.run(CALL.format(2))
    assert (result.stdout, "set NUMBA_CACHE_DIR" in result.stderr) == ("20\n", True)


def test_kernels_that_came_with_the_package_are_read_whichever_folder_is_written(install):
    install.answer()
    assert install.answer(NUMBA_CACHE_DIR=install.folder / "elsewhere") == (20, False)


def test_the_client_and_its_command_import_no_compiler(install, server):
    code = f"""
import sys
from linkadapt import Allocation, ChannelEstimate, Client, Feedback, LinkPredictions, Ue
from linkadapt.cli.main import app
app(["select", {str(EXAMPLE)!r}, "--server", {server.address!r}], standalone_mode=False)
print(sorted({{"numba", "llvmlite", "onnxruntime"}} & set(sys.modules)))
"""
    lines = install.run(code).stdout.splitlines()
    assert (len(lines), lines[-1]) == (7, "[]")
