"""Using a trained memory: strangers, group photos, new people, and the two commands."""

import csv
import shutil

import pytest
import torch
from PIL import Image

import cortorch
from cortorch.cli import main
from cortorch.data import generate_faces, read_image
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.models import VisualMemory
from cortorch.vision import FaceMemory


def read_csv(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def drawn():
    """A memory of the first five of ten generated people, and their photos."""
    with torch.no_grad():
        experiment = MemoryExperiment(MemoryConfig(people=5), torch.device("cpu"))
        experiment.run()
    return experiment.model, generate_faces(10, generator=0)


def test_known_people_are_named_and_strangers_are_not(drawn):
    model, photos = drawn
    seen = [model.identify(photo.read(), photo.landmarks[None])[0] for photo in photos]
    assert [face.person for face in seen[:15]] == [photo.person for photo in photos[:15]]
    assert sum(face.person is None for face in seen[15:]) >= 13
    assert all(face.closest in model.people for face in seen)
    assert model.identify(photos[-1].read(), photos[-1].landmarks[None], threshold=-1)[0].person is not None


def test_a_new_person_is_named_and_the_old_weights_stay(drawn, tmp_path):
    cortorch.save(drawn[0], tmp_path / "m")
    model, photos = cortorch.load(tmp_path / "m"), drawn[1]
    before = model.memory.weights()
    model.add_person("new", [photos[15].read()], [photos[15].landmarks])
    after = model.memory.weights()
    assert torch.equal(after["bottom_up"][:, :5], before["bottom_up"])
    assert torch.equal(after["identity"][0, :5].view(5, 16, 6)[..., :5].flatten(1), before["identity"][0])
    cortorch.save(model, tmp_path / "m")
    model = cortorch.load(tmp_path / "m")
    names = [model.identify(photo.read(), photo.landmarks[None])[0].person for photo in photos[:18]]
    assert names == [photo.person for photo in photos[:15]] + ["new"] * 3
    model.train()(torch.stack([model.jets(photo.read(), photo.landmarks) for photo in photos[:3]]))  # it learns on
    with pytest.raises(cortorch.InputError, match="knows 'new' already"):
        model.add_person(" new", [photos[15].read()], [photos[15].landmarks])


def test_a_memory_with_no_threshold_asks_for_one():
    with pytest.raises(cortorch.InputError, match="no threshold"):
        FaceMemory(VisualMemory(6, 80, 2, 2), ["a", "b"]).identify(torch.rand(1, 50, 50))


@pytest.fixture(scope="module")
def three(data, tmp_path_factory):
    """A run on three London people, one of whom has a name that a spreadsheet would run."""
    root, files = tmp_path_factory.mktemp("three"), sorted((data / "london_faces" / "neutral").iterdir())
    for name, file in zip(("=ann", "Zoë", "bob"), files, strict=False):
        (root / "photos" / name).mkdir(parents=True)
        shutil.copy(file, root / "photos" / name)
    with torch.no_grad():
        experiment = MemoryExperiment(MemoryConfig(data=str(root / "photos")), torch.device("cpu"))
        experiment.run()
    (root / "run").mkdir()
    cortorch.save(experiment.model, root / "run")
    return root / "run", [data / "london_faces" / "smiling" / file.name for file in files[:5]]


def test_recognize_gives_every_face_of_a_group_and_lists_what_it_skips(three, tmp_path, monkeypatch, capsys):
    run, smiles = three
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new" / "deep").mkdir(parents=True)
    group = Image.new("RGB", (1200, 400), "grey")
    for place, (index, tilt) in enumerate([(2, 0), (3, 0), (0, 25), (1, -10)]):
        group.paste(Image.open(smiles[index]).resize((300, 300)).rotate(tilt, Image.BICUBIC), (300 * place, 30 * place))
    group.save("new/deep/group.jpg")
    Image.new("L", (90, 90)).save("new/wall.png")
    (tmp_path / "new" / "cut.jpg").write_bytes(smiles[0].read_bytes()[:500])
    assert main(["recognize", str(run), "new", "--draw", "drawn"]) == 0
    cut, wall, *faces = read_csv("faces.csv")
    assert "corrupt" in cut["note"] and "no face" in wall["note"]
    assert [face["name"] for face in faces] == ["bob", "unknown", "'=ann", "Zoë"]
    for place, face in enumerate(faces):
        assert abs(int(face["x"]) + int(face["width"]) / 2 - (300 * place + 150)) < 20
        assert abs(int(face["y"]) + int(face["height"]) / 2 - (30 * place + 160)) < 30
    assert "Zoë" in capsys.readouterr().out
    assert (read_image("drawn/group.faces.jpg") - read_image("new/deep/group.jpg")).abs().max() > 0.5
    assert main(["recognize", str(run), str(smiles[3]), "--threshold", "-1"]) == 0
    assert read_csv("faces-2.csv")[0]["name"] != "unknown"


def test_add_person_changes_the_run_or_writes_another(three, tmp_path, refused):
    smiles, run = three[1], shutil.copytree(three[0], tmp_path / "run")
    neutral = smiles[3].parent.with_name("neutral") / smiles[3].name
    assert main(["add-person", str(run), "dan", str(neutral), "--out", "more.safetensors"]) == 0
    assert len(cortorch.load(run).people) == 3 and len(cortorch.load("more.safetensors").people) == 4
    assert main(["add-person", str(run), "dan", str(neutral)]) == 0
    assert main(["recognize", str(run), *map(str, smiles)]) == 0
    assert [row["name"] for row in read_csv("faces.csv")] == ["'=ann", "Zoë", "bob", "dan", "unknown"]
    before = (run / "checkpoint.safetensors").read_bytes()
    Image.new("L", (90, 90)).save("wall.png")
    cortorch.save(torch.nn.Linear(1, 1), "other")
    assert "knows 'dan' already" in refused("add-person", run, "dan", neutral)
    assert "wall.png: no face" in refused("add-person", run, "eve", "wall.png")
    assert "it is there already" in refused("recognize", run, neutral, "--out", "faces.csv")
    assert "no such file" in refused("recognize", run, "nowhere.jpg")
    assert "it holds a Linear" in refused("recognize", "other", neutral)
    assert (run / "checkpoint.safetensors").read_bytes() == before


@pytest.mark.paper
def test_london_strangers_are_turned_away_and_new_people_do_no_harm(data, run, tmp_path, no_figures):
    london = data / "london_faces"
    metrics = run("train", "memory", "--data", london, "--layout", "by-view", "--people", 40)
    assert metrics["learning_error"] <= 0.05 and metrics["integrator_agreement"] >= 0.95
    model, smiles = cortorch.load(tmp_path / "out"), sorted((london / "smiling").iterdir())
    faces = [model.identify(read_image(path))[0] for path in smiles]
    named = sum(face.person == path.stem for face, path in zip(faces[:40], smiles, strict=False))
    assert named >= 0.9 * 40 and sum(face.person is None for face in faces[40:]) >= 0.9 * 62
    for path in smiles[40:45]:
        model.add_person(path.stem, [read_image(london / "neutral" / path.name)])
    pairs = zip(faces[:45], smiles, strict=False)
    right = [model.identify(read_image(path), face.landmarks[None])[0].person == path.stem for face, path in pairs]
    assert sum(right[:40]) >= named and sum(right[40:]) >= 4
