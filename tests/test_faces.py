import shutil
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import cortorch
from cortorch.data import generate_faces, list_photos, read_image
from cortorch.data.faces import read_landmarks
from cortorch.experiments.config import read_config
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.pictures import error_picture
from cortorch.experiments.memory.reproduce import MemoryReproduceConfig
from cortorch.vision import LANDMARKS, _detector, align_face, find_landmarks

QUICK = ("--cycles", 500, "--points", 6, "--jitter", 0)


@pytest.fixture
def album(tmp_path):
    """Three generated people with two views each, and their landmarks."""
    rows = ["image," + ",".join(f"{name}_{axis}" for name in LANDMARKS for axis in "xy")]
    for photo, (person, view) in zip(
        generate_faces(3, 2, generator=0),
        [(p, v) for p in ("Zoë", "s10", "s2") for v in ("2.PNG", "10.png")],
        strict=True,
    ):
        (tmp_path / "album" / person).mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * photo.read()[0]).byte().numpy()).save(tmp_path / "album" / person / view)
        rows.append(f"{person}/{view}," + ",".join(f"{value:.2f}" for value in photo.landmarks.flatten()))
    (tmp_path / "album" / "README").write_text("faces")
    (tmp_path / "album" / "s2" / ".DS_Store").write_bytes(b"\0")
    (tmp_path / "marks.csv").write_text("\n".join(rows), encoding="utf-8")
    return tmp_path / "album", tmp_path / "marks.csv"


def london(data, count):
    markup = np.load(data / "london_faces" / "landmarks_neutral.npz")
    for name, marks in sorted(zip(markup["subject"], markup["landmarks_xy"], strict=True), key=lambda p: p[0])[:count]:
        yield read_image(data / "london_faces" / "neutral" / f"{name}.jpg"), torch.tensor(marks[:2])


def pupil_error(image, pupils):
    return float((find_landmarks(image)[:2] - pupils).norm(dim=1).mean() / (pupils[0] - pupils[1]).norm())


def test_pupils_are_found_on_people_that_the_finder_was_not_fitted_to(data):
    errors = [pupil_error(*face) for face in london(data, 40)]
    assert np.median(errors) < 0.02 and max(errors) < 0.1


@pytest.mark.parametrize(
    ("scale", "corner", "frame"),
    [(0.2, (20, 500), (600, 800)), (4, (100, 0), (2000, 1800)), (0.5, (600, 30), (900, 300))],
)
def test_a_face_is_found_wherever_and_however_large(data, scale, corner, frame):
    image, pupils = next(london(data, 1))
    face = torch.nn.functional.interpolate(image[None], scale_factor=scale, mode="bilinear", antialias=True)[0]
    canvas = torch.full((3, *frame), 0.4)
    canvas[:, corner[0] : corner[0] + face.shape[1], corner[1] : corner[1] + face.shape[2]] = face
    assert pupil_error(canvas, (pupils + 0.5) * scale - 0.5 + torch.tensor(corner[::-1])) < 0.1


@pytest.mark.parametrize(
    "image",
    [
        torch.zeros(1, 90, 90),
        torch.rand(3, 112, 92),
        torch.rand(1, 3, 3),
        torch.linspace(0, 1, 200).expand(1, 200, 200),
    ],
)
def test_no_face_is_an_error(image):
    with pytest.raises(cortorch.InputError, match="no face"):
        find_landmarks(image)


def test_alignment_levels_the_eyes_and_takes_the_pixels_along():
    image, eyes = torch.zeros(1, 400, 500), torch.tensor([[200.0, 150.0], [320.0, 200.0]])
    image[0, 195:206, 315:326] = 1
    face, marks = align_face(image, eyes)
    assert (marks[1] - marks[0]).tolist() == pytest.approx([34, 0], abs=1e-4)
    centre = [float((face[0].sum(axis) * torch.arange(128)).sum() / face.sum()) for axis in (0, 1)]
    assert centre == pytest.approx(marks[1].tolist(), abs=0.1)


def test_photos_come_in_natural_order_without_strays(album):
    assert [(p.person, p.source.name) for p in list_photos(album[0])][::2] == [
        ("s2", "2.PNG"),
        ("s10", "2.PNG"),
        ("Zoë", "2.PNG"),
    ]
    assert [(p.person, p.view) for p in list_photos(album[0], "by-view")][:3] == [
        ("2", "s2"),
        ("2", "s10"),
        ("2", "Zoë"),
    ]


def test_landmarks_from_a_spreadsheet_and_by_row(album, tmp_path):
    files = [photo.source for photo in list_photos(album[0])]
    expected = read_landmarks(album[1], files, LANDMARKS)
    text = (
        album[1]
        .read_text("utf-8")
        .replace(",", ";")
        .replace("/", "\\")
        .replace(".PNG", "")
        .replace(".png", "")
        .replace(".", ",")
    )
    (tmp_path / "excel.csv").write_bytes(("My landmarks\r\n\r\n" + text.replace("\n", "\r\n")).encode("utf-16"))
    torch.testing.assert_close(read_landmarks(tmp_path / "excel.csv", files, LANDMARKS), expected)
    (tmp_path / "long.csv").write_text("File,Landmark,X,Y\ns2/2.png,Left eye,1,2\ns2/2.png,right_eye,30,4\n")
    assert read_landmarks(tmp_path / "long.csv", files, LANDMARKS)[files[0]][:2].tolist() == [[1, 2], [30, 4]]


def test_a_saved_run_recalls_a_new_photo(album, run, tmp_path):
    metrics = run("train", "memory", "--data", album[0], "--landmarks", album[1], "--cycles", 6000, "--points", 8)
    assert metrics["learning_error"] <= 0.05 and metrics["unseen_error"] == metrics["nearest_neighbour_error"] == 0
    model, photo = cortorch.load(tmp_path / "out"), generate_faces(3, 2, generator=0)[1]
    found = model.recognize(photo.read(), photo.landmarks)
    assert found.person == "Zoë" and found.parts.shape == (8,) and 0.7 < found.confidence < 1.3
    masked = model.recognize(photo.read(), photo.landmarks, hidden=["nose", "left_mouth", "right_mouth"])
    assert masked.person == "Zoë" and masked.confidence < found.confidence
    assert model.recognize(photo.read(), photo.landmarks, hidden=range(8), prime="s10").person == "s10"


def test_with_one_view_it_says_that_nothing_was_left_to_test(album, run, capsys, no_figures):
    for path in album[0].glob("*/10.png"):
        path.unlink()
    album[1].write_text(
        "\n".join(line for line in album[1].read_text("utf-8").splitlines() if "10.png" not in line), "utf-8"
    )
    assert run("train", "memory", "--data", album[0], "--landmarks", album[1], *QUICK)["unseen_error"] is None
    assert "nothing was left to test" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["corrupt", "faceless", "outside", "empty", "unknown"])
def test_a_bad_photo_is_named(album, refused, fault):
    folder, marks = album
    if fault == "corrupt":
        (folder / "nobody").mkdir()
        (folder / "nobody" / "2.PNG").write_bytes((folder / "s2" / "2.PNG").read_bytes()[:900])
    elif fault == "faceless":
        (folder / "nobody").mkdir()
        Image.new("RGB", (90, 90), "grey").save(folder / "nobody" / "wall.jpg")
    elif fault == "outside":
        Image.new("L", (40, 40)).save(folder / "s2" / "2.PNG")
    elif fault == "empty":
        (folder / "nobody").mkdir()
    else:
        shutil.rmtree(folder / "s10")
    message = refused("train", "memory", "--data", folder, "--landmarks", marks, *QUICK)
    wanted = {
        "corrupt": "2.PNG: this picture is corrupt",
        "faceless": "wall.jpg: no face was found, so nobody has no photo",
        "outside": "outside the 40x40 image",
    }
    assert (wanted | {"empty": "nobody: this folder is empty", "unknown": "'s10/2.PNG' is not among"})[fault] in message


def test_olivetti_goes_through_scikit_learns_fetcher(monkeypatch, run, no_figures):
    from sklearn.utils import Bunch

    images = torch.stack([photo.read()[0, 32:96, 32:96] for photo in generate_faces(2, 3, generator=0)]).numpy()
    monkeypatch.setattr("sklearn.datasets.fetch_olivetti_faces", lambda: Bunch(images=images, target=np.arange(6) // 3))
    assert 0 <= run("train", "memory", "--data", "olivetti", *QUICK)["unseen_error"] <= 1


def turned(image, pupils, degrees):
    picture = Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()).rotate(degrees, Image.BICUBIC)
    centre, back = (image.shape[2] - 1) / 2, torch.polar(torch.ones(()), torch.tensor(-np.radians(degrees)).float())
    moved = torch.view_as_real(torch.view_as_complex(pupils.float() - centre) * back) + centre
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1) / 255, moved


@pytest.mark.parametrize("degrees", [-30, 30, 90, 180])
def test_a_tilted_or_upside_down_face_has_the_right_landmarks(data, degrees):
    assert max(pupil_error(*turned(*face, degrees)) for face in london(data, 6)) < 0.06


def test_a_photo_with_no_face_is_skipped_and_no_face_is_sought_twice(album, run, tmp_path, monkeypatch, no_figures):
    Image.new("RGB", (90, 90), "grey").save(album[0] / "s2" / "1.jpg")
    metrics = run("train", "memory", "--data", album[0], "--landmarks", album[1], *QUICK)
    assert metrics["unseen_error"] is not None and "1.jpg" in (tmp_path / "out" / "report.html").read_text("utf-8")
    monkeypatch.setattr("cortorch.experiments.memory.faces.only_face", lambda *_: 1 / 0)
    assert run("train", "memory", "--resume") == metrics


def test_several_views_are_learned_together_and_the_report_says_so(run, capsys, no_figures):
    metrics = run("train", "memory", "--people", 4, "--train-views", 3)
    said = capsys.readouterr().out
    assert "12 photos of 4 people" in said and "On 4 unseen views" in said and "guided the learning" in said
    assert metrics["unseen_error"] == 0
    run("train", "memory", "--people", 4, "--train-views", 2, "--no-merge-views", *QUICK, out="free")
    assert "guided" not in capsys.readouterr().out


def test_the_learning_curve_leaves_out_units_with_no_name():
    result = {"error": torch.tensor([1.0, 0.75, 0.25]), "unnamed": torch.tensor([1.0, 0.5, 0]), "cycles_per_step": 50}
    (line,) = error_picture({"run": [result]}).figure.axes[0].lines
    np.testing.assert_equal(line.get_ydata(), [np.nan, 50, 25])


def test_a_format_1_config_keeps_its_defaults(tmp_path):
    file = tmp_path / "c.toml"
    file.write_text("format_version = 1\nparts = 7")
    old = read_config(file, MemoryConfig(), "memory")
    assert (old.parts, old.sleep, old.jitter, old.lateral_strength, old.integrator) == (7, 0, 2, 0.1, "fast")
    assert (old.steps(40), old.steps(3), old.cycles_per_step(3)) == (128, 80, 250)
    file.write_text("format_version = 1")
    assert read_config(file, MemoryReproduceConfig(), "reproduce-memory").defaults == "format-1"
    file.write_text("parts = 7")
    with pytest.warns(RuntimeWarning, match="format_version = 2"):
        assert read_config(file, MemoryConfig(), "memory") == old
    file.write_text("sleep = 7")
    assert read_config(file, MemoryConfig(), "memory") == MemoryConfig(sleep=7, learning="gradual")


def test_without_dlib_the_finder_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "dlib", None)
    monkeypatch.setattr(_detector, "_detector", _detector._detector.__wrapped__)
    with pytest.raises(cortorch.InputError, match="pip install dlib"):
        find_landmarks(torch.rand(1, 50, 50))
