"""What a release promised: its public signatures, and the files that it wrote.

Run this file as a script to record additions to the interface. The fixtures of a release are never rewritten:
`format1` is from 829325d, and `format2` and `ac89e30` are from ac89e30.
"""

import dataclasses
import enum
import inspect
import json
import lzma
import pickle
import re
import tomllib
from pathlib import Path

import pytest
import safetensors.torch
import torch
from cases import CASES
from torch.utils._pytree import tree_leaves

import cortorch
from cortorch.cli import catalogue
from cortorch.experiments.config import read_config

FIXTURES = Path(__file__).with_name("fixtures")
PACKAGES = ["nn", "circuits", "models", "vision", "functional", "analysis", "data", "plot", "distributed", "wiring"]
PACKAGES += ["features", "training"]
RELEASES = ["format1", "ac89e30"]
RUNS = {
    "layer4": "--minicolumns 7 --thalamic-units 7 --batch-size 40 --test-functions 2 --updates 2",
    "memory": "--people 2 --points 6 --code raw --no-recurrent --cycles 250",
    "ring": "--size 10 --seconds 1",
    "pathways": "--neurons 60 --pathways 2 --pathway-size 30 --p 0.9 --p0 0.1 --test-trials 10 --updates 1",
    "frontend": "--channels 3 --kernel-size 2 --labels 50 --no-controls --updates 2",
}


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def interface():
    found = {}
    for package in [cortorch, *(getattr(cortorch, name) for name in PACKAGES)]:
        for name in set(package.__all__) - set(PACKAGES):
            thing, key = getattr(package, name), f"{package.__name__}.{name}"
            if isinstance(thing, enum.EnumType):
                found[key] = repr(list(thing))
                continue
            found[key] = signature(thing) if callable(thing) and name != "InputError" else repr(thing)
            ours = [cls for cls in getattr(thing, "__mro__", ()) if cls.__module__.startswith("cortorch")]
            for method in {m for cls in ours for m in vars(cls) if not m.startswith("_") and m != "extra_repr"}:
                if inspect.isfunction(getattr(thing, method)):
                    found[f"{key}.{method}"] = signature(getattr(thing, method))
    configs = {f"train {name}": catalogue.find(target).Config for name, target in catalogue.TRAIN.items()}
    configs |= {f"reproduce {name}": catalogue.find(target).Config for name, target in catalogue.REPRODUCE.items()}
    configs["benchmark"] = catalogue.find("benchmark:BenchmarkConfig")
    configs["analyze"] = catalogue.find("synchrony.config:AnalyzeConfig")
    configs["capacity"] = catalogue.find("pathways.calculator:CapacityConfig")
    return found | {f"cortorch {name}": repr(dataclasses.asdict(kind())) for name, kind in configs.items()}


def test_the_public_interface_is_the_pinned_one():
    assert interface() == json.loads((FIXTURES / "interface.json").read_text())


def test_all_of_the_released_interface_is_still_there():
    """A signature may gain parameters at its end, and a command may gain flags."""
    today = interface()
    for name, released in json.loads((FIXTURES / "ac89e30" / "interface.json").read_text()).items():
        released = released.replace("cortorch._checks.", "cortorch.")  # where a class is defined is private
        start, rest = re.fullmatch(r"(?s)(.*?)((?:, \*\*\w+)?.)", released).groups()
        assert today[name] == released or (today[name].startswith(f"{start}, ") and today[name].endswith(rest)), name


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_opens_and_trains_on(name, release, run, tmp_path, no_figures):
    folder, kind = FIXTURES / release / name, catalogue.find(catalogue.TRAIN[name])
    stored, config = (
        tomllib.loads((folder / "config.toml").read_text()),
        read_config(folder / "config.toml", kind.Config(), name),
    )
    assert json.loads(json.dumps({key: getattr(config, key, value) for key, value in stored.items()})) == stored
    tensors = safetensors.torch.load_file(folder / "checkpoint.safetensors")
    assert all(torch.equal(value, tensors[key]) for key, value in cortorch.load(folder).state_dict().items())
    (tmp_path / "out").mkdir()
    for file in folder.iterdir():
        (tmp_path / "out" / file.name).write_bytes(file.read_bytes())
    assert run("train", name, f"--{kind.length[0]}", 2 * stored[kind.length[0]], "--resume")


@pytest.mark.parametrize("release", RELEASES)
def test_every_module_that_a_release_saved_still_gives_its_output(release):
    modules = cortorch.load(FIXTURES / release / "modules.safetensors").train()
    for cls, case in CASES.items():
        if cls.__name__ in modules:
            module = modules[cls.__name__]
            outputs = tree_leaves(case.step(module, case.input(3)))
            torch.testing.assert_close(outputs, modules.outputs[cls.__name__], rtol=1e-3, atol=1e-4)


def test_models_that_a_release_pickled_whole_go_on_where_they_stopped():
    stored = pickle.loads(lzma.decompress((FIXTURES / "ac89e30" / "modules.pickle.xz").read_bytes()))
    transformer, images, features = stored.pop("Layer4Transformer")
    torch.testing.assert_close(transformer.transform(images), features, rtol=1e-3, atol=1e-4)
    cases = {cls.__name__: case for cls, case in CASES.items()}
    for name, (module, seed, outputs) in stored.items():
        torch.manual_seed(seed)
        found = tree_leaves(cases[name].step(module, cases[name].input(3, seed)))
        torch.testing.assert_close(found, outputs, rtol=1e-3, atol=1e-4)


RELEASED = json.loads((FIXTURES / "ac89e30" / "interface.json").read_text())


@pytest.mark.parametrize(
    "cls",
    [cls for cls in CASES if any(name.endswith(f".{cls.__name__}") for name in RELEASED)],
    ids=lambda cls: cls.__name__,
)
def test_a_released_state_dict_loads_strictly(cls):
    stored = safetensors.torch.load_file(FIXTURES / "ac89e30" / "state_dicts.safetensors")
    own = {key.partition("/")[2]: value for key, value in stored.items() if key.startswith(f"{cls.__name__}/")}
    module = CASES[cls].make(1)
    module.load_state_dict(own, strict=True)
    torch.testing.assert_close(dict(module.state_dict()), own, rtol=0, atol=0)


if __name__ == "__main__":
    (FIXTURES / "interface.json").write_text(json.dumps(interface(), indent=1, sort_keys=True) + "\n")
