"""Using a trained memory: strangers, group photos, new people, and the two commands."""

import copy
import csv
import os
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from PIL import Image

import cortorch
from cortorch.cli import main
from cortorch.data import generate_faces, read_image
from cortorch.experiments.config import read_config
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.models import VisualMemory, _growth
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


def test_a_gradual_memory_takes_more_photos_of_a_person_and_forgets_one(drawn):
    model, photos = copy.deepcopy(drawn[0]), drawn[1]
    first, second = model.people[:2]
    model.add_person(f" {second}", [photos[15].read()], [photos[15].landmarks])
    model.remove_person(first)
    assert len(model.people) == 4
    assert own_photos_named(model, [photos[0], photos[3], photos[16], photos[6]]) == [
        None,
        second,
        second,
        photos[6].person,
    ]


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
    assert "knows no 'dave'" in refused("remove-person", run, "dave")
    assert "wall.png: no face" in refused("add-person", run, "eve", "wall.png")
    assert "it is there already" in refused("recognize", run, neutral, "--out", "faces.csv")
    assert "no such file" in refused("recognize", run, "nowhere.jpg")
    assert "it holds a Linear" in refused("recognize", "other", neutral)
    assert (run / "checkpoint.safetensors").read_bytes() == before


@pytest.mark.paper
def test_london_strangers_are_turned_away_and_new_people_do_no_harm(data, run, tmp_path, no_figures):
    london = data / "london_faces"
    metrics = run("train", "memory", "--data", london, "--layout", "by-view", "--people", 40, "--learning", "gradual")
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


def own_photos_named(model, photos):
    return [model.identify(photo.read(), photo.landmarks[None])[0].closest for photo in photos]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_memory_that_grows_to_seven_times_its_size_names_everyone(drawn):
    model, later = copy.deepcopy(drawn[0]), generate_faces(30, generator=1)[::3]
    first = drawn[1][:15:3]
    inputs = model.encode(torch.stack([model.jets(photo.read(), photo.landmarks) for photo in first]))
    drive = model.memory.signals(inputs, model.memory.run(inputs).final)["bottom_up"]
    for number, photo in enumerate(later):
        model.add_person(f"new {number}", [photo.read()], [photo.landmarks])
    names = [photo.person for photo in first] + [f"new {number}" for number in range(30)]
    assert own_photos_named(model, first + later) == names
    after = model.memory.signals(inputs, model.memory.run(inputs).final)["bottom_up"]
    torch.testing.assert_close(after[..., :5], drive)


def test_a_memory_that_the_last_release_spoilt_by_adding_people_is_mended_as_it_loads(drawn, tmp_path):
    model, later = copy.deepcopy(drawn[0]), generate_faces(24, generator=1)[::3]
    for number, photo in enumerate(later):
        model.add_person(str(number), [photo.read()], [photo.landmarks])
    del model.memory.added
    for column in model.memory.columns.values():
        column.background = 4 / 29**2  # the default for a column of this size, which that release gave it
    assert len(set(own_photos_named(model, later))) < 5
    cortorch.save(model, tmp_path / "m")
    assert own_photos_named(cortorch.load(tmp_path / "m"), later) == [str(number) for number in range(24)]


def test_a_new_person_whom_it_does_not_recall_is_warned_of(drawn, monkeypatch):
    model, photo = copy.deepcopy(drawn[0]), drawn[1][15]
    monkeypatch.setattr(_growth, "_MODESTY", 0.01)  # so the new unit never wins
    with pytest.warns(RuntimeWarning, match="'new' was added, but their own photos are taken for"):
        model.add_person("new", [photo.read()], [photo.landmarks])


def save_photo(photo, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((255 * photo.read()[0]).byte().numpy()).save(path, "PNG")


def test_people_who_are_added_at_the_same_time_are_all_kept(drawn, tmp_path):
    cortorch.save(drawn[0], tmp_path / "m")
    for number in range(3):
        save_photo(drawn[1][15 + 3 * number], tmp_path / f"{number}.png")
    commands = [["add-person", str(tmp_path / "m"), f"new {k}", str(tmp_path / f"{k}.png")] for k in range(3)]
    with warnings.catch_warnings(), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(main, commands)) == [0, 0, 0]
    assert sorted(cortorch.load(tmp_path / "m").people[5:]) == ["new 0", "new 1", "new 2"]


def test_any_name_is_told_from_a_stranger_and_from_another_name(drawn, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cortorch.save(drawn[0], "m")
    photo = tmp_path / ("x" * 251 + ".png")  # as long a name as there can be
    save_photo(drawn[1][15], photo)
    shown, drawings = [], set()
    for number, name in enumerate(["unknown", "李雷", "王芳"]):
        assert main(["add-person", "m", name, str(photo), "--out", f"{number}.safetensors"]) == 0
        assert main(["recognize", f"{number}.safetensors", str(photo), "--draw", f"drawn{number}"]) == 0
        shown.append(read_csv(f"faces-{number + 1}.csv" if number else "faces.csv")[0]["name"])
        drawings.add(next((tmp_path / f"drawn{number}").iterdir()).read_bytes())
    assert shown == ["unknown (known)", "李雷", "王芳"] and len(drawings) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow fewer names")
def test_odd_names_and_a_broken_photo_give_a_run_with_a_report_that_resumes(drawn, run, tmp_path, capsys):
    root = tmp_path / os.fsdecode(b"caf\xe9\n")
    for number, name in enumerate([os.fsdecode(b"Ren\xe9"), "$a^^$", "李\t雷"]):
        for view in range(2):
            save_photo(drawn[1][3 * number + view], root / name / f"{view}.png")
    (root / "$a^^$" / "00.png").write_bytes(b"cut short")
    run("train", "memory", "--data", root, "--cycles", 100, "--sleep", 10, "--points", 6)
    assert "00.png (this picture is corrupt" in capsys.readouterr().out
    assert set(cortorch.load(tmp_path / "out").people) == {"René", "$a^^$", "李\t雷"}
    stored = read_config(tmp_path / "out" / "config.toml", MemoryConfig(), "memory")
    assert stored.data == str(root)


def test_a_photo_that_takes_too_much_memory_does_not_cost_the_others_their_rows(drawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cortorch.save(drawn[0], "m")
    save_photo(drawn[1][0], tmp_path / "photos" / "b.png")
    Image.new("L", (333, 333)).save("photos/a.png")
    identify = FaceMemory.identify

    def greedy(self, image, **options):
        return torch.empty(2**50) if image.shape[1] == 333 else identify(self, image, **options)

    monkeypatch.setattr(FaceMemory, "identify", greedy)
    assert main(["recognize", "m", "photos"]) == 0
    large, face = read_csv("faces.csv")
    assert "too large" in large["note"] and face["name"] == drawn[1][0].person


@pytest.mark.parametrize("release", ["format1", "ac89e30"])
def test_a_memory_that_has_hardly_learned_takes_no_one_more(drawn, release):
    model, photo = cortorch.load(Path(__file__).with_name("fixtures") / release / "memory"), drawn[1][15]
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(cortorch.InputError, match="well enough"):
        model.add_person("new", [photo.read()], [photo.landmarks])
    torch.testing.assert_close(model.state_dict(), before)


def test_two_folders_that_read_as_one_name_are_refused(drawn, tmp_path):
    for name in ("Ren\xe9", "Rene\u0301"):
        save_photo(drawn[1][0], tmp_path / name / "1.png")
    for read in (cortorch.data.list_photos, cortorch.data.load_images):
        with pytest.raises(cortorch.InputError, match="how their letters are stored"):
            read(tmp_path)
