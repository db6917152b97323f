"""These tests run the code that Triton really compiles, so its interpreter must be off: `make test-compiled`."""

import os
import shutil

import pytest
import torch

pytest.importorskip("triton")


@pytest.fixture(autouse=True)
def compiled_without_a_gpu():
    if os.environ.get("TRITON_INTERPRET") == "1" or torch.cuda.is_available() or not shutil.which("g++"):
        pytest.skip("needs g++, TRITON_INTERPRET=0 and no visible GPU: use `make test-compiled`")
    with torch.no_grad():
        yield


@pytest.fixture
def simulator():
    """backend="triton" runs its PTX on the CPU, and must show no race and no bad address."""
    from tools.gpu.simulator import Simulator

    with Simulator().running() as running:
        yield running
    assert not running.faults
