"""The package works outside the checkout, from a wheel and from a git URL."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from test_command import tiny

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.slow


def call(*args, **options):
    return subprocess.run(list(map(str, args)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains(source, tmp_path):
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-deps", package)
    # The dependencies, which are gigabytes, are borrowed. The checkout is not: .pth files there are not followed.
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert call(python, "-c", "import cortorch; print(cortorch.__file__)", cwd=tmp_path).startswith(str(site))
    assert (site / "cortorch" / "py.typed").exists() and (site / "cortorch/vision/face_model.safetensors").exists()
    examples = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S))
    call(python, "-c", f"{examples}\nassert len(clusters.unique()) > 5 and model(images).shape[1] == 10", cwd=tmp_path)
    commands = [["train", "layer4"]] + [tiny(name, 1) for name in ("memory", "ring", "pathways", "frontend")] * (
        source == "wheel"
    )
    for command in commands:
        assert "Report: " in call(
            python.with_name("cortorch"), *command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}
        )
    assert json.loads((tmp_path / "runs" / "layer4" / "metrics.json").read_text())["omnipotency"] > 0.43
