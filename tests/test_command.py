import json
import os
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
import safetensors.torch
import torch
from PIL import Image

import cortorch
from cortorch import checkpoint, cli
from cortorch.cli import catalogue
from cortorch.experiments.config import read_config
from cortorch.experiments.glossary import DEFINITIONS
from cortorch.experiments.layer4.reproduce import Layer4Reproduction

ROOT = Path(__file__).parent.parent
TINY = {
    "layer4": "--minicolumns 7 --thalamic-units 19 --batch-size 20 --test-functions 5 --updates",
    "memory": "--people 3 --points 6 --cycles",
    "ring": "--size 20 --seconds",
    "pathways": "--neurons 900 --pathways 3 --pathway-size 200 --p 0.8 --test-trials 200 --updates",
    "frontend": "--channels 4 --labels 100 --no-controls --updates",
    "sheet": "--macrocolumns 2 --batch-size 20 --test-functions 2 --updates",
    "maps": "--density 10 --side 0.4 --images",
}


def tiny(name, steps):
    return ["train", name, *TINY[name].split(), str(steps * {"memory": 50, "maps": 20}.get(name, 1))]


def same_run(a, b):
    torch.testing.assert_close(
        *(safetensors.torch.load_file(f / "checkpoint.safetensors") for f in (a, b)), rtol=0, atol=0
    )
    assert all((a / name).read_text() == (b / name).read_text() for name in ("metrics.json", "measures.csv"))


@pytest.mark.parametrize("name", TINY)
def test_a_run_resumes_to_the_unbroken_result_and_its_config_reruns_it(name, run, tmp_path, no_figures):
    run(*tiny(name, 5), "--seed", 3, out="whole")
    run(*tiny(name, 3), "--seed", 3, out="broken")
    run("train", name, *tiny(name, 5)[-2:], "--resume", out="broken")
    run("train", name, "--config", tmp_path / "whole" / "config.toml", out="again")
    same_run(tmp_path / "whole", tmp_path / "broken")
    same_run(tmp_path / "whole", tmp_path / "again")
    assert not cortorch.load(tmp_path / "whole").training
    metrics = json.loads((tmp_path / "whole" / "metrics.json").read_text())
    assert {name for name, value in metrics.items() if isinstance(value, int | float)} <= DEFINITIONS.keys()
    header, *rows = (line.split(",") for line in (tmp_path / "whole" / "measures.csv").read_text().splitlines())
    assert header[0] == "step" and [row[0] for row in rows] == list("12345") and all(map(all, rows))


def test_a_run_folder_holds_what_it_should(run, tmp_path, capsys):
    metrics = run(*tiny("layer4", 2))
    assert {"omnipotency", "mean_squared_correlation", "neighbour_distance"} <= set(metrics)
    assert {p.name for p in (tmp_path / "out").iterdir()} - {"tensorboard"} == {
        "config.toml",
        "metrics.json",
        "checkpoint.safetensors",
        "figures",
        "measures.csv",
        "report.html",
    }
    page = (tmp_path / "out" / "report.html").read_text()
    assert (
        page.count('src="data:image/png')
        == page.count("src=")
        == len(list((tmp_path / "out" / "figures").iterdir()))
        == 5
    )
    assert capsys.readouterr().out.endswith(f"Report: {tmp_path / 'out' / 'report.html'}\n")


def start(*args):
    return subprocess.Popen([sys.executable, "-m", "cortorch", *map(str, args)], stderr=subprocess.PIPE, text=True)


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None
        time.sleep(0.005)


@pytest.mark.parametrize(
    "number", [signal.SIGINT, *(pytest.param(n, marks=pytest.mark.slow) for n in (signal.SIGTERM, signal.SIGKILL))]
)
def test_a_stopped_run_resumes(number, run, tmp_path, no_figures):
    always = ["--checkpoint-seconds", 0] * (number == signal.SIGKILL)  # so the kill most likely lands in a save
    process = start(*tiny("layer4", 10**6), *always, "--out", tmp_path / "broken")
    wait_for(tmp_path / "broken" / ("checkpoint.safetensors" if always else "config.toml"), process)
    time.sleep(0.2)  # any moment will do
    process.send_signal(number)
    errors = process.communicate()[1]
    assert number == signal.SIGKILL or (
        process.returncode == 128 + number and "--resume" in errors and "Traceback" not in errors
    )
    steps = checkpoint.read(tmp_path / "broken").run["step"] + 3
    run("train", "layer4", "--updates", steps, "--resume", out="broken")
    run(*tiny("layer4", steps), out="whole")
    same_run(tmp_path / "whole", tmp_path / "broken")


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    cortorch.save(torch.nn.Linear(1, 1), tmp_path / "m")
    before = (tmp_path / "m").read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cortorch.save(torch.nn.Linear(2, 2), tmp_path / "m")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_finished_run_is_safe_and_a_damaged_one_is_named(run, refused, tmp_path, no_figures):
    run(*tiny("layer4", 2))
    out, file = ("--out", tmp_path / "out"), tmp_path / "out" / "checkpoint.safetensors"
    assert "--overwrite" in refused(*tiny("layer4", 2), *out)
    assert "began with seed = 0" in refused("train", "layer4", "--resume", "--seed", 1, *out)
    assert "not 'ring'" in refused("train", "ring", "--resume", *out)
    file.write_bytes(file.read_bytes()[:-9])
    assert "truncated" in refused("train", "layer4", "--resume", *out)
    safetensors.torch.save_file({}, file, {"format_version": "3"})
    assert "Upgrade cortorch" in refused("train", "layer4", "--resume", *out)
    file.unlink()
    assert "no such checkpoint" in refused("train", "layer4", "--resume", *out)
    assert (tmp_path / "out" / "metrics.json").exists()
    run(*tiny("layer4", 1), "--overwrite")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train layer5", "Did you mean 'layer4'"),
        ("train layer4 --updtes 3", "Did you mean '--updates'"),
        ("train layer4 --updates many", "--updates must be a whole number, got 'many'"),
        ("train layer4 --updates -1", "updates must be at least 0"),
        ("train layer4 --rate nan", "rate must be a finite number"),
        ("train layer4 --rate 2", "rate must be at least 0 and at most 1"),
        ("train layer4 --backend numbaa", "Did you mean 'numba'"),
        ("train layer4 --device gpu", "device must be"),
        ("train layer4 --device cuda:99", "Use --device cpu"),
        ("train layer4 --minicolumns 1000000", "GiB"),
        ("train layer4 --batch-size 10000000000", "GiB"),
        ("train layer4 --config nothing.toml", "no such file"),
        ("train layer4 --out /proc/runs", "cannot write there"),
        ("train frontend --data nowhere", "no such folder"),
        ("train frontend --kernel-size 9", "smaller than the 9x9 kernel"),
        ("train ring --size 1000000000", "GiB"),
        ("train pathways --pathways 100", "a chain of 100 needs"),
        ("analyze", "name a recording"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(refused, tmp_path, args, message):
    assert message in refused(*args.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("chanels = 3", "Did you mean 'channels'"),
        ("channels = 2.5", "channels must be a whole number"),
        ("rate = 0,1", "not valid TOML"),
        ('data = "C:\\new\\table"', "single quotes"),
        ("format_version = 3", "Upgrade cortorch"),
        ("[model]\nrate = 0.1", "no [heading]"),
    ],
)
def test_a_bad_config_is_named(refused, tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    assert message in refused("train", "frontend", "--config", "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_saved_on_windows_reads_like_any(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("# 50 µm\r\nrate = 1\r\nfixed-site = 'distal'\r\n".encode(encoding))
    kind = catalogue.find(catalogue.TRAIN["layer4"]).Config
    assert read_config(tmp_path / "c.toml", kind(), "layer4") == kind(rate=1.0, fixed_site="distal")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_config_reads_and_a_networks_own_is_its_default(path):
    name = tomllib.loads(path.read_text())["experiment"]
    default = catalogue.find(catalogue.TRAIN[name]).Config()
    assert (read_config(path, default, name) == default) == (path.stem == name)


@pytest.mark.parametrize(
    "command",
    ["--help", "train --help", "train memory --help", "reproduce ring --help", "analyze --help", "capacity --help"],
)
def test_help(command, capsys):
    try:
        status = cli.main(command.split())
    except SystemExit as stop:
        status = stop.code
    assert status == 0 and "usage" in capsys.readouterr().out


def test_help_needs_no_torch_and_describes_the_networks():
    code = "import sys; from cortorch.cli import main; main(['--help']); main(['train', '-h']); print(set(sys.modules))"
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "'torch'" not in said and "'numpy'" not in said and "memory    layers of winner-take-all" in said


@pytest.mark.parametrize(
    ("given", "spins"), [({}, "1000"), pytest.param({"OMP_WAIT_POLICY": "ACTIVE"}, "None", marks=pytest.mark.slow)]
)
def test_waiting_threads_give_way_unless_the_user_has_said_otherwise(given, spins):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "KMP_"))}
    code = "import os, cortorch.cli; cortorch.cli.main(['nothing']); print(os.environ.get('GOMP_SPINCOUNT'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=plain | given).strip() == spins


@pytest.mark.slow
def test_a_reproduction_skips_finished_jobs(run, tmp_path, monkeypatch, no_figures):
    first = run("reproduce", "layer4", "--seeds", 1, "--updates", 1, "--test-functions", 2)
    (tmp_path / "out" / "jobs" / "optimum-0.safetensors").write_bytes(b"cut short")
    job, calls = Layer4Reproduction.job, []
    monkeypatch.setattr(Layer4Reproduction, "job", lambda self, *args: calls.append(args) or job(self, *args))
    assert (
        run("reproduce", "layer4", "--resume") == first == json.loads((tmp_path / "out" / "metrics.json").read_text())
    )
    assert calls == [({}, 0)]


class Mine(cortorch.nn.PlasticModule):
    def __init__(self):
        super().__init__()
        self.shared = cortorch.nn.OjaSynapse(3, 3)
        self.layers = torch.nn.Sequential(self.shared, torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.ReLU())
        self.settings = {"sizes": (1, [2.5, None]), 3: "three"}


def test_a_users_own_composition_saves_and_loads(tmp_path):
    model, x = cortorch.freeze(Mine()).eval(), torch.rand(5, 3)
    cortorch.save(model, tmp_path / "m")
    loaded = cortorch.load(tmp_path / "m")
    assert torch.equal(loaded.layers(x), model.layers(x)) and loaded.settings == model.settings
    assert loaded.shared is loaded.layers[0] and loaded.shared.frozen and loaded.layers[1].weight.requires_grad
    model.settings = lambda: None
    with pytest.raises(cortorch.InputError, match="settings is a function"):
        cortorch.save(model, tmp_path / "m")


def test_a_checkpoint_cannot_name_anything_but_a_known_module(tmp_path):
    structure = json.dumps(
        {"class": "subprocess.Popen", "fast": [], "parameters": {}, "buffers": {}, "modules": {}, "attributes": {}}
    )
    safetensors.torch.save_file({}, tmp_path / "m", {"format_version": "1", "module": structure, "run": "{}"})
    with pytest.raises(cortorch.InputError, match="Import or define that class first"):
        cortorch.load(tmp_path / "m")


@pytest.fixture
def shapes(tmp_path):
    """Class folders of pictures."""
    for index in range(12):
        (tmp_path / "shapes" / "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
        pixels = (255 * torch.rand(8, 8)).byte().numpy()
        Image.fromarray(pixels).save(tmp_path / "shapes" / "ab"[index % 2] / f"{index}.png")
    return tmp_path / "shapes"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: (data / "a").rename(data / "z"), "added z/0.png, z/10.png, z/2.png and 3 more; removed a/0.png"),
        (lambda data: (data / "b" / "3.png").unlink(), "removed b/3.png"),
        (lambda data: (data / "b" / "3.png").write_bytes((data / "a" / "0.png").read_bytes()), "changed b/3.png"),
    ],
)
def test_a_run_does_not_resume_on_changed_data(change, words, shapes, run, refused, tmp_path, no_figures):
    run("train", "frontend", "--data", shapes, "--channels", 2, "--updates", 1, "--no-controls")
    for harmless in (".DS_Store", "notes.txt", "a/._0.png"):
        (shapes / harmless).write_text("x")
    (shapes / "a" / "0.png").touch()
    run("train", "frontend", "--resume", "--updates", 2)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.is_file()}
    change(shapes)
    assert words in refused("train", "frontend", "--out", "out", "--resume", "--updates", 3)
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.is_file()}
    run("train", "frontend", "--data", shapes, "--channels", 2, "--updates", 1, "--no-controls", "--overwrite")
    run("train", "frontend", "--resume", "--updates", 2)


def test_a_memory_with_no_digests_does_not_resume_on_other_people(run, refused, tmp_path, no_figures):
    run(*tiny("memory", 1))
    config = tmp_path / "out" / "config.toml"
    config.write_text(config.read_text().replace("people = 3", "people = 4"))
    assert "people are not those" in refused("train", "memory", "--out", "out", "--resume")
    assert (tmp_path / "out" / "report.html").exists()
