"""The examples, the training scripts and the code in the docs run, and do what they say."""

import json
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits

from cortorch import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "docs/tutorials").glob("*.md"))]
CLAIMS = {
    "examples/bars.py": "found == 16",
    "examples/column_memory.py": "accuracy > 0.95 and network.backend == 'numba'",
    "examples/digit_clusters.py": "sum(scores['hierarchy']) > sum(scores['k-means on the pixels']) > 2.6",
    "examples/face_pipeline.py": "accuracy > 0.9",
    "examples/layer4_from_parts.py": "omnipotency > 0.45",
    "examples/learned_delays.py": "(learned[:, -1] > fixed[:, -1] + 0.03).all()",
    "examples/own_rule.py": "alignment > 0.99 and unchanged",
    "examples/resnet_stem.py": "accuracy > 0.9",
    "examples/spiking_sheet.py": "reached == 1 and out > 0.1 and back < 0.01 and sheet.backend == 'numba'",
}
SCRIPTS = {
    "frontend": "accuracy > 0.97",
    "layer4": "omnipotency > 0.43",
    "memory": "unseen_error <= 0.1",
    "pathways": "max(miss_rate, interference_rate) < 0.02",
    "ring": "weight_delay_correlation < -0.8",
    "maps": "neighbour_step < 30",
    "sheet": "omnipotency > 0.3",
}
SHORTER = {"maps": ["--density", "24", "--images", "1000"], "sheet": ["--macrocolumns", "3", "--updates", "100"]}
PRIVATE = r"\._(?!replace)[a-z]|from cortorch\.\w+\."


def hand_to_gallery(source, folder, printed):
    """So that `make docs` need not run it again."""
    if gallery := os.environ.get("CORTORCH_GALLERY"):
        Path(gallery).mkdir(exist_ok=True)
        for figure in folder.glob("*.png"):
            shutil.copy(figure, gallery)
        Path(gallery, f"{source.stem}.txt").write_text(printed)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_an_example_does_what_it_says_with_public_names_only(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert eval(CLAIMS[path.relative_to(ROOT).as_posix()], runpy.run_path(str(path)))
    assert list(tmp_path.glob("*.png"))
    assert not re.search(PRIVATE, path.read_text())
    hand_to_gallery(path, tmp_path, capsys.readouterr().out)


def run_script(name, monkeypatch, *args):
    monkeypatch.setattr(sys, "argv", [name, *args])
    runpy.run_path(str(ROOT / "train" / f"{name}.py"), run_name="__main__")
    return json.loads(Path("runs", name, "metrics.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("train/*.py")), ids=lambda p: p.stem)
def test_a_script_trains_its_network_with_public_names_only(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert eval(SCRIPTS[path.stem], run_script(path.stem, monkeypatch, *SHORTER.get(path.stem, ())))
    assert path.stem in SHORTER or Path(f"{path.stem}.safetensors").exists()
    assert not re.search(PRIVATE, path.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.stem)
@pytest.mark.filterwarnings("error:.*torch back end")
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(block, names)
    assert "cortorch" in names
    if page.parent.name == "tutorials":
        hand_to_gallery(page, tmp_path, capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_a_pages_links_lead_somewhere_and_its_commands_parse(page, monkeypatch):
    text = page.read_text()
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", prose) if not (page.parent / link).exists()] == []
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("cortorch.experiments.synchrony.analyze.analyze", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.pathways.calculator.answer", lambda *_: "")
    monkeypatch.setattr("cortorch.experiments.frontend.extract.extract", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.memory.use.recognize", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.memory.use.add_person", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.memory.use.remove_person", lambda *_: None)
    monkeypatch.setattr("cortorch.cli.inspection.inspect", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.benchmark.benchmark", lambda *_: True)
    for name in ("cli.commands.reproduce", "experiments.command.train", "experiments.compare.compare"):
        monkeypatch.setattr(f"cortorch.{name}", lambda *_: None)
    monkeypatch.setattr("cortorch.experiments.sweep.run", lambda plan, *_, **__: plan.runs())
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).replace("\\\n", "")
    for command in re.findall(r"^cortorch (.*)$", shell, re.M):
        assert cli.main(shlex.split(command, comments=True)) == 0, command


@pytest.mark.slow
def test_the_face_pipeline_on_real_photos(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(data / "orl_faces")])
    names = runpy.run_path(str(ROOT / "examples" / "face_pipeline.py"))
    assert names["accuracy"] > max(0.9, names["on_jets"] - 0.05)


@pytest.mark.slow
def test_the_front_ends_script_learns_every_class_of_a_sorted_set(tmp_path, monkeypatch):
    digits = load_digits()
    order = np.argsort(digits.target, kind="stable").repeat(14)
    images = (15 * digits.images[order]).astype(np.uint8)
    monkeypatch.chdir(tmp_path)
    np.savez("sorted.npz", images=images, labels=digits.target[order])
    assert run_script("frontend", monkeypatch, "sorted.npz")["accuracy"] > 0.95
