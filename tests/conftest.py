import importlib.util
import json
import os
import shutil
from pathlib import Path

import pytest
import torch

from cortorch.cli import main
from cortorch.experiments import reproduction, training

GPU = torch.cuda.is_available()
SIMULATES = os.environ.get("TRITON_INTERPRET") != "1" and not GPU and shutil.which("g++")
collect_ignore = [] if importlib.util.find_spec("triton") else ["compiled"]


def pytest_collection_modifyitems(items):
    for item in items:
        if "gpu" in item.keywords and not GPU:
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device"))
        if item.get_closest_marker("jit") and not hasattr(torch.jit, "trace"):
            item.add_marker(pytest.mark.skip(reason="this torch no longer has jit.trace"))
        if item.get_closest_marker("compiled") and not SIMULATES:
            item.add_marker(pytest.mark.skip(reason="needs g++, no interpreter and no GPU: use `make test-compiled`"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "numba", "triton"])
def on(request):
    """Constructor arguments for each back end. Without a GPU, Triton runs in its interpreter."""
    if request.param == "triton":
        pytest.importorskip("triton")
    return {"backend": request.param, "device": "cuda" if request.param == "triton" and GPU else "cpu"}


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("CORTORCH_DATA"):
        pytest.skip("needs real data: set CORTORCH_DATA (see docs/architecture.md)")
    return Path(os.environ["CORTORCH_DATA"])


@pytest.fixture(scope="session")
def fashion():
    folder = Path("/usr/share/datasets/fashion-mnist")
    if not folder.exists():
        pytest.skip("needs Debian's dataset-fashion-mnist")
    return folder


@pytest.fixture
def run(tmp_path, capsys):
    """Run the command into a folder, and return its metrics."""

    def run(*args, out="out"):
        status = main([*map(str, args), "--out", str(tmp_path / out)])
        assert status == 0, capsys.readouterr().err
        return json.loads((tmp_path / out / "metrics.json").read_text())

    return run


@pytest.fixture
def refused(tmp_path, capsys, monkeypatch):
    """Run a command that must fail as a user's mistake, and return its message."""
    monkeypatch.chdir(tmp_path)

    def refused(*args):
        capsys.readouterr()
        assert main([*map(str, args)]) == 2
        message = capsys.readouterr().err.rpartition("cortorch: error: ")
        assert message[1] and "Traceback" not in message[0] and len(message[2].splitlines()) == 1
        return message[2]

    return refused


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a tiny run's time."""
    write = training.write_report
    for module in (training, reproduction):
        monkeypatch.setattr(
            module,
            "write_report",
            lambda folder, report, config: (report.pictures.clear(), write(folder, report, config)),
        )
