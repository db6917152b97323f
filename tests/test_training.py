"""A user's own model on their own data: exact resuming, live measures, sweeps and comparisons."""

import csv
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, WeightedRandomSampler

import cortorch
from cortorch import InputError, cli
from cortorch.circuits import Network, Projection
from cortorch.experiments import logbook
from cortorch.experiments.glossary import DEFINITIONS, GONG
from cortorch.experiments.report import Report, against
from cortorch.training import Job, Measure, main, responses, train
from cortorch.training.batches import Batches

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.usefixtures("no_figures", "in_a_folder")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Augmented(Dataset):
    def __len__(self):
        return 22

    def __getitem__(self, index):
        return index + torch.rand(4) + np.random.rand() + random.random(), index % 2


class Stream(IterableDataset):
    def __iter__(self):
        return ((torch.rand(4) + k, k % 2) for k in range(11))


class Halving(DataLoader):
    def __iter__(self):
        return ((x / 2, y) for x, y in super().__iter__())


class Squash(nn.Module):
    """It has what no checkpoint can hold, and a setting that changes."""

    def __init__(self):
        super().__init__()
        self.function, self.gain = lambda x: x.tanh(), 1.0

    def forward(self, x):
        return self.gain * self.function(x)


LOADERS = {
    "shuffled": lambda: DataLoader(Augmented(), 5, shuffle=True),
    "workers": lambda: DataLoader(Augmented(), 5, shuffle=True, num_workers=2, persistent_workers=True),
    "generator": lambda: DataLoader(Augmented(), 5, shuffle=True, generator=torch.Generator().manual_seed(1)),
    "weighted": lambda: DataLoader(Augmented(), 5, sampler=WeightedRandomSampler(range(1, 23), 20)),
    "epochs of workers": lambda: DataLoader(Augmented(), 5, shuffle=True, num_workers=1),
    "subclass": lambda: Halving(Augmented(), 5, shuffle=True),
    "stream": lambda: DataLoader(Stream(), 3),
    "function": lambda: lambda index: (torch.rand(5, 4), torch.randint(2, (5,))),
}
STOP = {"at": None}


def mixed(loader="shuffled", updates=12, rate=0.05):
    """A local rule and an optimiser together."""
    rule = cortorch.nn.OjaSynapse(4, 3, rate=1e-4)
    model = nn.Sequential(rule, Squash(), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Linear(3, 2))
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, 3, 0.5)

    def step(batch, index):
        if index == STOP["at"]:
            raise ZeroDivisionError
        rule.learn(batch[0], rule(batch[0]))
        model[1].gain *= 0.99
        (loss := nn.functional.cross_entropy(model(batch[0]), batch[1])).backward()
        if index % 2:  # so that gradients wait in a checkpoint
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        return {"loss": loss}

    def evaluate():
        return {"sum": Measure(responses(model, torch.rand(9, 4)).sum(), "Of the outputs.", {"one": 1.0, "many": 1e9})}

    return Job(model, LOADERS[loader](), updates=updates, step=step, evaluate=evaluate, keep=[optimiser, schedule])


def same_run(a, b):
    assert_close(*(safetensors.torch.load_file(Path(f, "checkpoint.safetensors")) for f in (a, b)), rtol=0, atol=0)
    assert all(Path(a, name).read_text() == Path(b, name).read_text() for name in ("metrics.json", "measures.csv"))


def broken(monkeypatch, at, job, *args, **options):
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setitem(STOP, "at", at)
        train(job, *args, checkpoint_seconds=0, **options)


@pytest.mark.parametrize("loader", LOADERS)
def test_a_job_resumes_to_the_unbroken_result(loader, monkeypatch):
    whole = train(mixed, "whole", loader=loader)
    broken(monkeypatch, 3, mixed, "broken", loader=loader)
    broken(monkeypatch, 10, mixed, "broken", resume=True)
    assert train(mixed, "broken", resume=True).metrics == whole.metrics
    same_run("whole", "broken")
    assert train(mixed, "other", loader=loader, seed=1).metrics != whole.metrics


def test_a_spiking_job_resumes_with_its_spikes_in_flight(monkeypatch):
    def spiking():
        synapse = cortorch.nn.DelaySTDPSynapse(6, 4, delays=2.0)
        cells = cortorch.nn.LIF(4, tau=5, v_rest=0, v_reset=0, v_threshold=0.01, input="delta")
        net = Network({"x": 6}, {"cells": cells}, [Projection("x", "cells", synapse)])

        def step(spikes, index):
            return {"rate": net(spikes)["cells"].float().mean() / (index != STOP["at"] or 1 / 0)}

        return Job(net, lambda index: (torch.rand(1, 30, 6) < 0.1).float(), updates=6, step=step)

    train(spiking, "whole")
    broken(monkeypatch, 3, spiking, "broken")
    train(spiking, "broken", resume=True)
    same_run("whole", "broken")
    assert max(np.loadtxt("whole/measures.csv", delimiter=",", skiprows=1)[:, 1]) > 0


@given(st.integers(1, 30), st.integers(1, 9), st.integers(0, 40))
def test_each_epoch_has_every_sample_once_wherever_it_starts(size, batch_size, start):
    batches = Batches(Job(nn.Identity(), torch.arange(size), epochs=41, batch_size=batch_size), 0)
    length, coming = batches.steps // 41, batches.starting_at(0)
    seen = [next(coming) for _ in range(max(2 * length, start + 1))]
    epochs = torch.cat(seen[:length]), torch.cat(seen[length : 2 * length])
    assert all(epoch.sort().values.tolist() == list(range(size)) for epoch in epochs)
    assert size < 10 or not torch.equal(*epochs)
    assert torch.equal(next(batches.starting_at(start)), seen[start])


def test_workers_change_nothing_and_the_callers_streams_are_left_alone():
    before = torch.get_rng_state()
    assert train(mixed, "a", loader="workers").metrics == train(mixed, "b").metrics
    assert torch.equal(before, torch.get_rng_state())


class OpenedInWorker(Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return torch.tensor([self.level]), 0


def set_up(_):
    torch.utils.data.get_worker_info().dataset.level = 6.0


@pytest.mark.parametrize(("kind", "expected"), [(DataLoader, 6), (Halving, 3)])
def test_a_loader_gives_what_it_gives_in_torch(kind, expected):
    loader = kind(OpenedInWorker(), 4, num_workers=1, worker_init_fn=set_up)
    train(Job(nn.Identity(), loader), "run")
    assert np.loadtxt("run/measures.csv", delimiter=",", skiprows=1)[:, 1].tolist() == [expected] * 2


def test_views_and_containers_of_a_model_survive_a_resume(monkeypatch):
    def job():
        data, model = torch.rand(8, 4), nn.Sequential(nn.utils.spectral_norm(nn.Linear(4, 2)))
        model.register_buffer("last", data[:2])
        model.counts, model.seen = Counter(), (seen := [])
        optimiser = torch.optim.SGD(model.parameters(), 0.5)

        def step(x, index):
            assert index != STOP["at"] or 1 / 0
            model.last, model.counts[index % 2] = x + 1, model.counts[index % 2] + 1
            seen.append(index)
            (loss := model(x).square().sum() / len(seen)).backward()
            optimiser.step()
            return {"loss": loss}

        return Job(model, data, epochs=2, batch_size=2, step=step, keep=[optimiser])

    train(job, "whole")
    broken(monkeypatch, 1, job, "broken")
    train(job, "broken", resume=True)
    same_run("whole", "broken")


def test_different_models_are_not_compared_as_seeds_of_one(capsys):
    for width in (1, 2):
        train(Job(nn.Linear(4, width), torch.rand(3, 4)), f"runs/{width}", seed=width)
    assert cli.main(["compare", "runs"]) == 0 and "with 2 different settings" in capsys.readouterr().out


def test_a_model_with_a_function_is_loaded_into_one_that_is_made_anew():
    run, x = train(mixed, "run", device="cpu"), torch.rand(3, 4)
    with pytest.raises(InputError, match=r"1\.function.*into=model"):
        cortorch.load("run")
    assert_close(cortorch.load("run", into=mixed().model)(x), run.model(x))
    with pytest.raises(InputError, match="has OjaSynapse as 0, and the model has Linear"):
        cortorch.load("run", into=nn.Sequential(nn.Linear(1, 1)))


class OwnGenerator(Augmented):
    def __init__(self):
        self.generator = np.random.default_rng(0)

    def __getitem__(self, index):
        return torch.tensor(self.generator.random(4)).float()


def forgetful():
    model = nn.Linear(4, 1)
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    return Job(model, torch.rand(9, 4), step=lambda batch, index: optimiser.step())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Job(nn.Linear(4, 1), torch.rand(0, 4)), "empty"),
        (lambda: Job(nn.Linear(4, 1), DataLoader(torch.rand(3, 4), 5, drop_last=True)), "smaller than a batch"),
        (lambda: Job(nn.Linear(4, 1), iter([torch.rand(3, 4)])), "only once"),
        (lambda: Job(nn.Linear(4, 1), OwnGenerator()), "no generator or position of its own"),
        (lambda: Job(nn.Linear(4, 1), Stream()), "how many updates"),
        (lambda: Job(nn.Linear(4, 1), (torch.rand(3, 4), torch.rand(3))), "TensorDataset"),
        (lambda: Job(nn.Linear(4, 1), DataLoader(torch.rand(3, 4)), batch_size=2), "would do nothing"),
        (lambda: Job(nn.LazyLinear(1), torch.rand(3, 4)), "lazy"),
        (lambda: Job(nn.Identity(), DataLoader(OwnGenerator(), num_workers=1)), "no generator or position"),
        (
            lambda: Job(nn.Identity(), torch.rand(3), keep=[torch.optim.SGD([torch.ones(1)])]),
            "no checkpoint would hold",
        ),
        (forgetful, r"keep=\[optimiser\]"),
        (lambda: nn.Linear(4, 1), "must return a cortorch.training.Job"),
        (lambda size=None: None, "default of size"),
        (lambda out="x": None, "called out already"),
    ],
)
def test_what_cannot_train_or_resume_is_named_before_anything_is_written(make, words):
    with pytest.raises(InputError, match=words):
        train(make, "run")
    assert not Path("run").exists()


def test_resuming_with_other_data_or_another_model_is_refused():
    def job(rows=8, width=1):
        return Job(
            nn.Sequential(cortorch.nn.HomeostaticGain(4), nn.Linear(4, width)), torch.rand(rows, 4), batch_size=2
        )

    train(job(), "run")
    for changed, words in ((job(rows=12), "data of another size"), (job(width=2), "model of another size")):
        with pytest.raises(InputError, match=words):
            train(changed, "run", resume=True)


def test_a_model_that_learns_nothing_or_hides_its_state_is_remarked_on(capsys):
    model = nn.Linear(4, 1)
    model.seen = np.zeros(1)
    with pytest.warns(RuntimeWarning, match="seen changes.*will differ"):
        train(Job(model, torch.rand(8, 4), step=lambda *_: model.seen.__iadd__(1) and None), "run")
    assert "Nothing in the model has changed" in capsys.readouterr().out


def test_a_part_in_eval_stays_so():
    first, second = (cortorch.models.Layer4Network(7, 7) for _ in range(2))
    before = first.afferent.weight.clone(), second.afferent.weight.clone()
    train(Job(nn.Sequential(first.eval(), second), TensorDataset(torch.rand(2000, 7)), batch_size=1000), "run")
    assert torch.equal(first.afferent.weight.cpu(), before[0])
    assert not torch.equal(second.afferent.weight.cpu(), before[1])


def test_measures_can_be_read_while_it_runs(monkeypatch):
    monkeypatch.setattr(logbook, "_SECONDS", 0)
    lengths = []

    def step(batch, index):
        lengths.append(len(Path("run/measures.csv").read_text().splitlines()))
        return {"a, b": index} | ({"late": torch.tensor(0.5)} if index == 2 else {})

    train(Job(nn.Identity(), torch.rand(4, 1), batch_size=1, step=step), "run")
    assert lengths == [1, 2, 3, 4]
    rows = [["step", "a, b", "late"], ["1", "0", ""], ["2", "1", ""], ["3", "2", "0.5"], ["4", "3", ""]]
    assert list(csv.reader(Path("run/measures.csv").read_text().splitlines())) == rows


def test_tensorboard_gets_the_measures_and_the_fields():
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    layer = cortorch.vision.Layer4Conv2d(1, 4, 3)
    train(Job(layer, torch.rand(40, 1, 9, 9), batch_size=10), "run")
    events = reader.EventAccumulator("run/tensorboard", {"images": 0}).Reload()
    table = np.loadtxt("run/measures.csv", delimiter=",", skiprows=1)
    assert np.allclose([[each.step, each.value] for each in events.Scalars("mean_output")], table)
    assert [each.step for each in events.Images("fields")] == [1, 2, 3, 4]


def test_the_headline_names_the_strongest_baseline_also_when_it_wins(capsys):
    train(mixed, "run")
    assert "worse than the strongest baseline, many" in capsys.readouterr().out
    assert "Of the outputs." in Path("run/report.html").read_text()
    assert "better than the strongest baseline, b" in against(0.1, {"a": 0.5, "b": 0.2}, False, str)
    assert "level with" in against(0.101, {"a": 0.1}, True, "{:.1f}".format)
    assert Report("", "", {}, paper=GONG).cited("So (figs. 3.1 and 3.2).") == "So (Gong 2008, figs. 3.1 and 3.2)."


LOADED = []


def counted(size=2, rate=0.1, shape=(1, 2), noisy=False):
    if size == 13:
        raise RuntimeError("unlucky")
    LOADED.append(size)
    value = 100 * size + torch.initial_seed()
    return Job(nn.Identity(), torch.rand(3, 1), step=lambda *_: {"x": value}, evaluate=lambda: {"value": value})


def status(*args, job=counted):
    try:
        main(job, [*map(str, args)])
    except SystemExit as stop:
        return stop.code
    return 0


def test_a_sweep_goes_on_past_a_failure_and_is_compared_over_its_seeds(capsys):
    assert status("--sweep", "size=1,13,2", "--seeds", 3, "--out", "s") == 1
    said = capsys.readouterr()
    assert "3 of 9 runs failed" in said.err and "6 of 9 runs have finished" in said.out
    assert cli.main(["compare", "s", "s/size=1,seed=0", "--out", "c"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"size = 1 3 101 ± 1", "size = 2 3 201 ± 1", "s/size=13,seed=2 failed: RuntimeError: unlucky"} <= set(lines)
    assert [row["value"] for row in csv.DictReader(Path("c/compare.csv").read_text().splitlines())][:4] == [
        "100.0",
        "101.0",
        "102.0",
        "",
    ]
    assert Path("c/figures/curves.png").exists()


def test_an_interrupted_sweep_resumes_and_can_be_widened(monkeypatch):
    flags = ["--sweep", "rate=0.05,0.1", "--seeds", 2, "--checkpoint-seconds", 0]
    assert status(*flags, "--out", "whole", job=mixed) == 0
    forward, calls = Squash.forward, []

    def interrupt(self, x):
        calls.append(0)
        if len(calls) == 18:
            os.kill(os.getpid(), signal.SIGINT)
        return forward(self, x)

    monkeypatch.setattr(Squash, "forward", interrupt)
    assert status(*flags, "--out", "broken", job=mixed) == 130
    assert status("--out", "broken", "--resume", job=mixed) == 0 and len(calls) == 4 * 13
    for folder in Path("whole").glob("rate=*"):
        same_run(folder, Path("broken", folder.name))
    assert status("--out", "broken", "--resume", "--seeds", 3, job=mixed) == 0 and len(calls) == 6 * 13
    assert status("--out", "broken", "--resume", "--sweep", "rate=0.2", job=mixed) == 0 and len(calls) == 9 * 13
    assert len(Path("broken/compare.csv").read_text().splitlines()) == 1 + 9
    calls[:] = [0] * 17
    assert status(*flags, "--out", "whole", "--overwrite", job=mixed) == 130
    assert not list(Path("whole").glob("*/metrics.json"))


def test_an_index_picks_one_run_and_a_config_may_hold_the_sweep(capsys):
    Path("c.toml").write_text("noisy = true\n[sweep]\nsize = [5, 6]\nshape = [[1], [2, 3]]\n")
    for index in (2, 1):
        assert status("--config", "c.toml", "--out", "s", "--index", index) == 0
    assert sorted(path.name for path in Path("s").glob("*=*")) == ["shape=1,size=6,seed=0", "shape=2-3,size=5,seed=0"]
    assert cli.main(["compare", "s"]) == 0 and capsys.readouterr().out.count("not started") == 2
    assert status("--config", "c.toml", "--out", "s", "--index", 1) == 2
    assert status("--config", "c.toml", "--out", "s", "--index", 0, "--rate", 0.5) == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--sweep rat=1,2", "Did you mean 'rate'"),
        ("--sweep rate=0.1,fast", "must be a number"),
        ("--sweep updates=2,-1", "at least 0"),
        ("--sweep rate=0.1,0.10", "given twice"),
        ("--sweep rate=0.1,0.2 --rate 0.3", "cannot be set too"),
        ("--rate 0.1 0.2", "use --sweep"),
        ("--seeds 2 --index 2 --out s", "at most 1"),
        ("--index 0", "--index picks"),
    ],
)
def test_a_wrong_sweep_is_refused_before_anything_trains(flags, words, refused):
    assert words in refused("train", "layer4", *flags.split()) and not list(Path().iterdir())


def test_twelve_runs_load_their_data_and_compile_once(monkeypatch):
    from cortorch.engine.trace import cache
    from cortorch.experiments.frontend import layer

    loads, sources, load, fill = [], set(), layer.load_images, cache.fill
    monkeypatch.setattr(layer, "load_images", lambda *args: (loads.append(args), load(*args))[1])
    monkeypatch.setattr(cache, "fill", lambda *args: (sources.add(text := fill(*args)), text)[1])
    flags = "--updates 1 --labels 40 --no-controls --sweep rate=0.1,0.2 channels=4,5 --seeds 3 --out s"
    assert cli.main(["train", "frontend", *flags.split()]) == 0
    assert len(loads) == 1 and len(sources) <= 1 and len(list(Path("s").glob("*/metrics.json"))) == 12


def test_layer_4_learns_fields_that_differ_from_photos_and_from_rows(run):
    from sklearn.datasets import load_sample_images

    Path("photos").mkdir()
    for number, image in enumerate(load_sample_images().images * 3):
        Image.fromarray(np.rot90(image, number // 2)).save(f"photos/{number}.jpg")
    Path("photos/bad.jpg").write_bytes(b"no picture")
    rng = np.random.default_rng(0)
    np.save(
        "rows.npy", 1000 + (rng.exponential(size=(3000, 12)) + 3 * rng.normal(size=(3000, 1))) * np.logspace(0, 2, 12)
    )
    for data, sample in (("photos", torch.rand(2, 10, 10)), ("rows.npy", torch.rand(2, 12))):
        flags = ["--data", data, "--minicolumns", 19, "--updates", 80, "--batch-size", 300, "--overwrite"]
        metrics = run("train", "layer4", *flags)
        assert metrics["mean_squared_correlation"] < 0.06 and metrics["field_differentiation"] > 0.45
        assert cortorch.load("out")(sample).shape == (2, 19) and metrics.keys() <= DEFINITIONS.keys()


SCRIPT = """
import sys; sys.path.insert(0, {tests!r})
from test_training import main, {job}
if __name__ == "__main__":
    main({job})
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_script_with_workers_is_killed_and_resumed(number):
    Path("s.py").write_text(SCRIPT.format(tests=str(ROOT / "tests"), job="mixed"))
    command = [sys.executable, "s.py", "--loader", "workers", "--updates", "100000", "--checkpoint-seconds", "0.1"]
    process = subprocess.Popen([*command, "--out", "broken"], start_new_session=True, stderr=subprocess.PIPE, text=True)
    while not Path("broken/checkpoint.safetensors").exists():
        assert process.poll() is None
        time.sleep(0.01)
    os.killpg(process.pid, number)
    assert "Traceback" not in process.communicate()[1] and process.returncode in (130, -9)
    updates = cortorch.checkpoint.history_of(Path("broken/checkpoint.safetensors"))[1] + 7
    train(mixed, "broken", resume=True, updates=updates)
    train(mixed, "whole", loader="workers", updates=updates)
    same_run("whole", "broken")


def shared(unshared=False):
    rule = cortorch.nn.OjaSynapse(7, 7) if unshared else cortorch.models.Layer4Network(7, 7)
    model = nn.Sequential(rule, nn.Linear(7, 1))
    optimiser = torch.optim.SGD(model.parameters(), 0.5)

    def step(x, index):
        optimiser.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.05)
        optimiser.step()
        if unshared:
            rule.learn(x, rule(x))

    return Job(model, torch.rand(2003, 7), epochs=2, batch_size=1001, step=step, keep=[optimiser])


@pytest.mark.slow
def test_two_ranks_train_what_one_does_or_say_that_they_cannot():
    Path("s.py").write_text(SCRIPT.format(tests=str(ROOT / "tests"), job="shared"))
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2", "s.py"]
    subprocess.run([*command, "--device", "cpu", "--out", "two"], check=True)
    assert_close(cortorch.load("two").state_dict(), train(shared, "one").model.state_dict(), rtol=1e-3, atol=1e-4)
    assert (
        "0.weight" in subprocess.run([*command, "--unshared", "--device", "cpu"], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_each_script_reads_the_configs_of_its_network(config, monkeypatch):
    import runpy
    import tomllib

    stored, seen = tomllib.loads(config.read_text()), []
    name = stored.pop("experiment")
    monkeypatch.setattr("cortorch.experiments.command.train", lambda kind, config, folder: seen.append(vars(config)))
    main(runpy.run_path(str(ROOT / "train" / f"{name}.py"))[name], ["--config", str(config), "--out", "run"])
    stored.pop("format_version", None)
    assert stored.items() <= json.loads(json.dumps(seen[0])).items()


@pytest.mark.slow
def test_the_tutorials_script_is_short_and_beats_the_pixels(data):
    code = (ROOT / "docs/tutorials/your_own_run.md").read_text().split("```py\n")[1].split("```")[0]
    Path("edges.py").write_text(code)
    subprocess.run([sys.executable, "edges.py", "--data", data / "cifar10_subset", "--out", "run"], check=True)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert len(code.splitlines()) <= 30 and metrics["accuracy"] > metrics["accuracy: the pixels"] + 0.05
