"""The memory that learns each photo at once."""

import copy
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.stats import gumbel_r
from torch.testing import assert_close

import cortorch
from cortorch import InputError, nn
from cortorch.cli import main
from cortorch.data import generate_faces, read_image
from cortorch.experiments.config import read_config
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.models._imprint import imprinted
from cortorch.vision import FaceAlbum, find_faces, find_landmarks
from cortorch.vision._face_code import correlations, margin_for


def planted(people, photos, noise=0.5, seed=0):
    """Jets (people × photos, 2, 6, 40) that scatter about each person's own, and whose they are."""
    generator = torch.Generator().manual_seed(seed)
    owners = torch.arange(people).repeat_interleave(photos)
    own = torch.randn(people, 1, 6, 40, generator=generator)[owners]
    own = own + noise * torch.randn(own.shape, generator=generator)
    return (0.2 * (own + 0.2 * torch.randn(len(owners), 2, 6, 40, generator=generator))).exp(), owners


def album(views, owners, **options):
    return FaceAlbum([str(k) for k in range(int(owners.max()) + 1)], views, owners, **options).eval()


@pytest.fixture(scope="module")
def drawn():
    """An album of four of six generated people, from two of their three photos."""
    photos = generate_faces(6, generator=0)
    own = {photos[k].person: photos[k : k + 2] for k in range(0, 12, 3)}
    images = {name: [photo.read() for photo in each] for name, each in own.items()}
    return FaceAlbum.from_photos(images, {name: [p.landmarks for p in each] for name, each in own.items()}), photos


def test_imprinted_weights_are_those_that_the_rule_tends_to():
    patterns, synapse = torch.rand(3, 6, 8), nn.BidirectionalSynapse(8, 3, rate=0.05, scale_every=1)
    for unit in list(range(3)) * 200:
        synapse.learn(patterns[unit, 0].view(1, 1, 8), 0.45 * torch.eye(3)[unit].view(1, 1, 3), 1.0)
        synapse.ceiling.fill_(0.5)
    assert_close(imprinted(patterns).weights()["bottom_up"][0], synapse.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("people", [2, 7, 120])
def test_the_columns_lose_almost_nothing_against_an_exact_search(people):
    views, owners = planted(people, 4, noise=2.0)
    learned = torch.arange(len(owners)) % 4 < 2
    model, probes = album(views[learned], owners[learned]), views[~learned].mean(1)
    exact = model.persons()[correlations(model.encode(probes), model.memory.expected()).argmax(1)]
    errors = [float((found != owners[~learned]).float().mean()) for found in (model.match(probes)[0], exact)]
    assert errors[0] <= errors[1] + 0.03 and errors[1] < 0.5


def test_feedback_fills_in_hidden_parts():
    views, owners = planted(12, 1)
    hidden = torch.arange(6) < 2
    for recurrent, is_filled in ((True, True), (False, False)):
        model = album(views, owners, recurrent=recurrent)
        recall = model.memory.recall(model.encode(views.mean(1)), hidden=hidden)
        assert torch.equal(recall.identity, owners)
        assert torch.equal(recall.parts[:, 0], owners) == is_filled


@settings(max_examples=3)
@given(st.permutations(range(4, 10)), st.integers(2, 4))
def test_an_album_that_grew_and_shrank_equals_one_made_at_once(order, removed):
    views, owners = planted(5, 2)
    grown = album(views[:4], owners[:4])
    for photo in order:
        grown._add(str(int(owners[photo])), views[photo][None])
    grown.remove_person(str(removed))
    kept = owners != removed
    whole = FaceAlbum(
        [str(k) for k in range(5) if k != removed], views[kept], owners[kept].unique(return_inverse=True)[1]
    )
    (a, one), (b, other) = (model.match(views[kept, 0]) for model in (grown, whole))
    assert [grown.people[k] for k in a] == [whole.people[k] for k in b] == [str(int(k)) for k in owners[kept]]
    assert_close((one, grown.threshold, len(grown.views)), (other, whole.threshold, 8), atol=1e-4, rtol=0)


def test_many_photos_of_a_person_share_units_and_keep_their_looks_apart():
    views, looks = planted(4, 15, noise=0.2)
    model = album(views, (looks == 3).long())  # the first person has three looks
    assert model.persons().bincount().tolist() == [10, 10]
    units = model.memory.recall(model.encode(views.mean(1))).identity
    assert all(len(looks[units == unit].unique()) == 1 for unit in units)


@pytest.mark.parametrize("rate", [0.02, 0.2])
def test_strangers_get_a_name_about_as_often_as_was_asked(rate):
    assert margin_for(rate) == pytest.approx((gumbel_r.isf(rate) - gumbel_r.mean()) / gumbel_r.std())
    views, owners = planted(640, 2, noise=1.0)
    model = album(views[:80], owners[:80], false_alarms=rate)
    passed = model.match(model.pool(views[80:]))[1] >= model.threshold
    assert rate / 8 < passed.float().mean() < 1.5 * rate
    with pytest.raises(InputError, match="a share such as"):
        model.threshold_for(5)


def test_one_person_under_two_names_is_warned_of_and_leaves_the_threshold_alone():
    views, owners = planted(12, 2)
    model = album(views, owners)
    before = model.threshold
    with pytest.warns(RuntimeWarning, match="photos of '3', 'twin' look much like"):
        model._add("twin", views[owners == 3])
    assert model.threshold == pytest.approx(before, abs=0.02)
    model.false_alarms = 0.001
    assert model.threshold == model.threshold_for(0.001) > before + 0.05


def test_two_people_are_enough_to_turn_most_strangers_away():
    views, owners = planted(300, 1)
    model = album(views[:2], owners[:2])
    assert (model.match(model.pool(views[2:]))[1] >= model.threshold).float().mean() < 0.08


def test_it_is_saved_whole_and_goes_on_growing(drawn, tmp_path):
    cortorch.save(drawn[0], tmp_path / "m")
    model, photos = cortorch.load(tmp_path / "m"), drawn[1]
    assert model.threshold_for(0.04) == model.threshold == drawn[0].threshold
    model.add_person("new", [photos[12].read()], [photos[12].landmarks])
    names = [model.identify(photo.read(), photo.landmarks[None])[0].person for photo in photos[2::3]]
    assert names == [*drawn[0].people, "new", None]


def test_what_cannot_be_done_changes_nothing(drawn):
    model, photo = copy.deepcopy(drawn[0]), drawn[1][0].read()
    for problem, action in {
        "it shows 2 faces": lambda: model.add_person("x", [torch.cat([photo, drawn[1][3].read()], 2)]),
        "must be a list": lambda: model.add_person("x", "photo.jpg"),
        "no such file": lambda: model.add_person("x", ["photo.jpg"]),
        "name is empty": lambda: model.add_person(" ", [photo]),
        "knows no 'x'": lambda: model.remove_person("x"),
        "at least two people": lambda: FaceAlbum.from_photos({"x": [photo]}),
        "a photo must be": lambda: model.identify([photo]),
    }.items():
        with pytest.raises(InputError, match=problem):
            action()
    assert_close(model.state_dict(), drawn[0].state_dict())
    for name in model.people[:2]:
        model.remove_person(name)
    with pytest.raises(InputError, match="two people"):
        model.remove_person(model.people[0])


def test_a_photo_is_the_same_in_any_form(drawn, data, tmp_path):
    path, model = data / "london_faces" / "neutral" / "001.jpg", drawn[0]
    picture, exif = Image.open(path), Image.Exif()
    exif[274] = 6
    picture.rotate(90, expand=True).save(tmp_path / "turned.png", exif=exif)
    pixels, (right,) = np.array(picture), model.identify(read_image(path))
    forms = [path, str(path), picture.convert("RGBA"), Image.open(tmp_path / "turned.png"), pixels, pixels / 255]
    for form in [
        *forms,
        np.array(picture.convert("RGBA")),
        torch.from_numpy(pixels),
        torch.from_numpy(pixels).permute(2, 0, 1),
    ]:
        (face,) = model.identify(form)
        assert_close((face.landmarks, face.confidence), (right.landmarks, right.confidence), atol=0.01, rtol=0)


def test_a_face_is_found_with_one_side_in_deep_shadow(data):
    for path in sorted((data / "london_faces" / "neutral").iterdir())[:4]:
        image = read_image(path, grey=True)
        marks, x = find_landmarks(image), torch.arange(image.shape[2])
        eyes = (marks[1] - marks[0]).norm()
        (found,) = find_faces((255 * image * (0.03 + ((x - marks[2, 0]) * 30 / eyes).sigmoid())).round() / 255)
        assert (found - marks)[:2].norm(dim=1).max() < 0.15 * eyes


def test_the_commands_from_training_to_removing(data, run, refused, tmp_path, capsys):
    files = sorted((data / "london_faces" / "neutral").iterdir())[:4]
    smiles = [str(data / "london_faces" / "smiling" / file.name) for file in files]
    for name, file in zip(("ann", "ben", "cat"), files, strict=False):
        (tmp_path / "photos" / name).mkdir(parents=True)
        shutil.copy(file, tmp_path / "photos" / name / "b.jpg")
    Image.fromarray(np.hstack([Image.open(file) for file in files[2:]])).save("photos/cat/a_party.jpg")
    metrics = run("train", "memory", "--data", "photos")
    assert "a_party.jpg (it shows 2 faces" in capsys.readouterr().out
    assert run("train", "memory", "--resume") == metrics
    assert "began with learning = 'auto'" in refused("train", "memory", "--out", "out", "--resume", "--cycles", 100)
    for command in (
        ["add-person", "out", "dan", str(files[3])],
        ["add-person", "out", "ann", smiles[0]],
        ["remove-person", "out", "ben"],
    ):
        assert main(command) == 0
    assert main(["recognize", "out", *smiles, "--false-alarms", "0.001"]) == 0
    rows = (tmp_path / "faces.csv").read_text().splitlines()[1:]
    assert [row.split(",")[2] for row in rows] == ["ann", "unknown", "cat", "dan"]
    assert "photos have been added or removed" in refused("train", "memory", "--out", "out", "--resume")


def test_gradual_learning_is_kept_for_whoever_asks_for_a_setting_of_it(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr("cortorch.experiments.command.train", lambda kind, config, folder: seen.append(config))
    monkeypatch.setattr("cortorch.experiments.sweep.run", lambda plan, *_, **__: seen.append(plan.base))
    for flags in ("--points 16", "--merge-views", "--sweep points=12,16", "--people 3"):
        assert main(["train", "memory", *flags.split(), "--out", str(tmp_path / "run")]) == 0
    assert [config.is_gradual() for config in seen] == [True, True, True, False]
    assert not MemoryConfig(train_views=3).is_gradual() and MemoryConfig(cycles=10).is_gradual()
    (tmp_path / "c.toml").write_text("format_version = 2\nsleep = 500")
    assert read_config(tmp_path / "c.toml", MemoryConfig(), "memory").is_gradual()
    with pytest.raises(InputError, match="sleep does nothing"):
        MemoryConfig(learning="at-once", sleep=3)
