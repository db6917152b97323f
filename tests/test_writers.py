"""Nothing that was written is lost to another writer, and no damage to it goes unnoticed."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_command import tiny

import cortorch
from cortorch import checkpoint
from cortorch._util import locks
from cortorch.checkpoint import tensor_file
from cortorch.cli import main
from cortorch.experiments import folder, training


def test_saves_to_one_path_all_succeed_and_a_reader_always_gets_one_of_them(tmp_path):
    models = [cortorch.nn.OjaSynapse(50, 40 + 20 * seed, generator=seed) for seed in range(3)]
    path = tmp_path / ("m" * 255)  # as long a name as there can be
    cortorch.save(models[0], path)

    def save_and_load(model):
        for _ in range(15):
            cortorch.save(model, path)
            found = cortorch.load(path).weight
            assert any(torch.equal(found, model.weight) for model in models)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(save_and_load, models))
    assert list(tmp_path.iterdir()) == [path]


def test_a_lock_has_one_holder_at_a_time(tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")

    def add(_):
        for _ in range(25):
            with locks.locked(counter):
                counter.write_text(str(int(counter.read_text()) + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(4)))
    assert counter.read_text() == "100"


def test_the_lock_of_a_killed_process_is_free(tmp_path):
    code = "import pathlib, sys, cortorch._util.locks as l\nwith l.locked(pathlib.Path(sys.argv[1])): input('held')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "m"], **pipes) as holder:
        assert holder.stdout.read(4) == b"held"
        with pytest.raises(cortorch.InputError, match="another run"), locks.locked(tmp_path / "m", wait=False):
            pass
        holder.kill()
    cortorch.save(torch.nn.Linear(1, 1), tmp_path / "m")
    assert list(tmp_path.iterdir()) == [tmp_path / "m"]


def test_a_file_system_without_locks_is_warned_of(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(RuntimeWarning, match="no locks"):
        cortorch.save(torch.nn.Linear(1, 1), tmp_path / "m")
    assert cortorch.load(tmp_path / "m").in_features == 1


@pytest.fixture
def beside_a_run(tmp_path, monkeypatch, no_figures):
    """Calls a function while a run has claimed its folder, and has written nothing there yet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(locks, "PATIENCE", 0)
    loop = training._loop

    def beside(function, *flags):
        def interrupted(*args):
            monkeypatch.setattr(training, "_loop", loop)
            function()
            loop(*args)

        monkeypatch.setattr(training, "_loop", interrupted)
        assert main([*tiny("pathways", 1), "--seed", "1", *flags]) == 0

    return beside


def test_runs_that_start_together_take_a_folder_each(beside_a_run, tmp_path):
    beside_a_run(lambda: main([*tiny("pathways", 1), "--seed", "2"]))
    for name, seed in (("pathways", 1), ("pathways-2", 2)):
        assert f"seed = {seed}" in (tmp_path / "runs" / name / "config.toml").read_text()
        assert (tmp_path / "runs" / name / "metrics.json").exists()


def test_nothing_else_writes_to_the_folder_of_a_run(beside_a_run, refused, tmp_path):
    def intrude():
        for flags in ([], ["--overwrite"], ["--resume"]):
            assert "another run" in refused(*tiny("pathways", 1), "--out", "same", *flags)
        assert "another run" in refused("reproduce", "ring", "--out", "same")
        assert "another run" in refused("analyze", "x.csv", "--out", "same")
        with pytest.raises(cortorch.InputError, match="another run"):
            cortorch.save(torch.nn.Linear(1, 1), "same")

    beside_a_run(intrude, "--out", "same")
    assert checkpoint.read(tmp_path / "same").run == {"experiment": "pathways", "step": 1}


def test_an_output_file_that_another_command_has_claimed_is_refused(tmp_path, refused):
    (tmp_path / "x.png").touch()
    with locks.locked(tmp_path / "features.npz"):
        assert "another run or command" in refused("extract", "run", "x.png", "--overwrite")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, model = tmp_path_factory.mktemp("saved") / "m", cortorch.nn.BCMSynapse(3, 2, generator=0)
    cortorch.save(model, path)
    return path, path.read_bytes(), model


@settings(max_examples=300)
@given(st.data())
def test_a_changed_bit_anywhere_is_refused_or_changes_nothing(saved, data):
    path, whole, model = saved
    damaged = bytearray(whole)
    damaged[data.draw(st.sampled_from(range(len(whole))))] ^= 1 << data.draw(st.integers(0, 7))
    path.write_bytes(damaged)
    try:
        loaded = cortorch.load(path)
    except cortorch.InputError:
        return
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert (repr(loaded), loaded.threshold_rate) == (repr(model), model.threshold_rate)


def test_a_changed_weight_or_setting_is_named_as_damage(saved):
    path, whole, model = saved
    for old, new in ((model.weight.numpy().tobytes()[:4], b"\0\0\0\0"), (b"0.01", b"0.03")):
        path.write_bytes(whole.replace(old, new))
        with pytest.raises(cortorch.InputError, match=r"damaged .*checksum"):
            cortorch.load(path)


@pytest.mark.parametrize("dtype", [torch.bool, torch.bfloat16, torch.complex64, torch.int64])
def test_the_checksum_covers_every_dtype_and_shape_and_other_readers_need_not_know_it(dtype, tmp_path):
    if dtype.is_complex:
        pytest.importorskip("safetensors", "0.7")  # none of our modules has such a tensor
    tensors = {"none": torch.ones(0, 3), "one": torch.ones(()), "many": torch.ones(4, 1)}
    tensors = {name: tensor.to(dtype) for name, tensor in tensors.items()}
    (tmp_path / "t").write_bytes(content := tensor_file.encode(tensors))
    torch.testing.assert_close(tensor_file.read(tmp_path / "t")[0], tensors)
    torch.testing.assert_close(safetensors.torch.load(content), tensors)
    (tmp_path / "t").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert tensor_file.read_or_nothing(tmp_path / "t") == {}


def test_what_a_killed_save_left_goes_with_the_next(tmp_path, monkeypatch):
    with monkeypatch.context() as killed, pytest.raises(ZeroDivisionError):
        killed.setattr("os.fsync", lambda _: 1 / 0)
        killed.setattr("pathlib.Path.unlink", lambda *_, **__: None)
        cortorch.save(torch.nn.Linear(1, 1), tmp_path / "m")
    assert list(tmp_path.glob(".*.partial"))
    cortorch.save(torch.nn.Linear(1, 1), tmp_path / "m")
    assert list(tmp_path.iterdir()) == [tmp_path / "m"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow fewer names")
def test_a_checkpoint_opens_from_a_path_that_is_not_utf_8(tmp_path):
    cortorch.save(torch.nn.Linear(3, 1), tmp_path / "Ren\udce9")
    assert cortorch.load(tmp_path / "Ren\udce9").in_features == 3


def test_resume_finds_the_last_run_beyond_a_gap(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ring-2", "ring-10", "ring-old"):
        (tmp_path / "runs" / name).mkdir(parents=True)
    assert folder.last_folder("ring").name == "ring-10" and folder.last_folder("layer4").name == "layer4"


def test_a_save_goes_through_a_link(tmp_path):
    cortorch.save(torch.nn.Linear(1, 1), tmp_path / "real")
    (tmp_path / "link").symlink_to("real")
    cortorch.save(torch.nn.Linear(2, 1), tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and cortorch.load(tmp_path / "real").in_features == 2
