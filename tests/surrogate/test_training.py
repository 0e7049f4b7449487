"""Training, the model file and the three commands, on single fibers."""

import csv
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom import cli
from jaxhom.surrogate import Dataset, Family, Ranges, Settings, evaluate, generate, load, load_dataset, train, untrained
from jaxhom.surrogate.model import NETWORKS

ROOT = Path(__file__).parents[2]
SMALL = Settings(units=24, layers=1, steps=0, head_steps=300, interval=100, batch=2, learning_rate=0.02, validation=0.2)
SMALL_FLAGS = "--units 24 --layers 1 --steps 0 --head-steps 300 --interval 100 --batch 2 --learning-rate 0.02"
FIBERS = Family("fiber", shape=(1, 32, 32), fraction=(0.1, 0.7))
PHASES = [jh.isotropic(E=3101.0, nu=0.41), jh.isotropic(E=231000.0, nu=0.1)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fibers")
    generate(folder, FIBERS, 100, ranges=Ranges.paper())
    return folder


@pytest.fixture(scope="module")
def data(folder):
    return load_dataset(folder)


@pytest.fixture(scope="module")
def model(data):
    return train(data, SMALL)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        cli.app(shlex.split(line), standalone_mode=False)
        return capsys.readouterr().out

    return run


def held_out_error(model, data):
    return evaluate(model, data.split(0.2)[1])["fiber"].error.mean()


def assert_same_weights(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def interrupt(done, total):
    if done == 200:
        raise KeyboardInterrupt


def read_table(path):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_training_beats_the_untrained_estimate(model, data):
    assert held_out_error(model, data) < held_out_error(replace(untrained(SMALL), domain=model.domain), data) / 3


def test_a_model_trusts_only_what_it_saw(model, data):
    def trusted(**changes):
        return evaluate(model, Dataset([data.samples[0]._replace(**changes)]))["fiber"].trusted[0]

    assert trusted(cell=np.asarray(jh.geometry.fiber(FIBERS.shape, 0.4)))
    assert not trusted(cell=np.asarray(jh.geometry.fiber(FIBERS.shape, 0.9)))
    assert not trusted(moduli=np.float32([[[2, 1], [5, 5.4]]]))


def test_an_interrupted_run_resumes_after_a_move_to_the_same_weights(model, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train(data, SMALL, folder="first [1]", progress=interrupt)
    shutil.move("first [1]", "second")
    with pytest.raises(ValueError, match="another seed"):
        train(data, replace(SMALL, seed=1), folder="second")
    seen = []
    train(data, SMALL, folder="second", progress=lambda done, total: seen.append(done))
    assert seen == [200, 300]
    assert_same_weights(load("second"), model)
    assert [row["step"] for row in read_table("second/curves.csv")] == ["100", "200", "300"]
    with pytest.raises(FileExistsError, match="--overwrite"):
        train(data, SMALL, folder="second")


def test_overwrite_discards_another_run_but_resumes_its_own(model, data, tmp_path):
    for settings in replace(SMALL, seed=1), SMALL:
        with pytest.raises(KeyboardInterrupt):
            train(data, settings, folder=tmp_path, overwrite=True, progress=interrupt)
    seen = []
    train(data, SMALL, folder=tmp_path, overwrite=True, progress=lambda done, total: seen.append(done))
    assert seen == [200, 300]
    assert_same_weights(load(tmp_path), model)


def test_training_stops_early_and_lowers_its_rate_on_the_way(data, tmp_path):
    train(data, replace(SMALL, head_steps=10**6, patience=3), folder=tmp_path)
    rows = read_table(tmp_path / "curves.csv")
    errors, rates = ([float(row[name]) for row in rows] for name in ("validation", "learning rate"))
    assert np.argmin(errors) == len(rows) - 4
    assert rates[-1] == pytest.approx(rates[-3] / 4)


def test_fine_tuning_starts_from_the_model_and_leaves_it_alone(model, data):
    before = jax.tree.map(np.array, model)
    tuned = train(data, replace(SMALL, head_steps=1, learning_rate=1e-5), start=model)
    assert held_out_error(tuned, data) == pytest.approx(held_out_error(model, data), rel=0.05)
    assert_same_weights(model, before)
    with pytest.raises(ValueError, match="cannot change units"):
        train(data, replace(SMALL, units=64), start=model)


def test_a_version_1_model_opens_and_other_files_are_named(data, folder, tmp_path):
    assert held_out_error(load(ROOT / "tests" / "data" / "model_v1.npz"), data) < 0.02
    with pytest.raises(ValueError, match="not a jaxhom model"):
        load(next(folder.glob("*.npz")))
    (tmp_path / "model.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path)


def test_a_version_1_checkpoint_resumes_and_a_later_one_is_refused(data, tmp_path):
    old, new = (shutil.copytree(ROOT / "tests" / "data" / "run_v1", tmp_path / name) for name in ("old", "new"))
    cells, seen = load_dataset(old / "cells"), []
    model = train(cells, SMALL, folder=old, progress=lambda done, total: seen.append(done))
    assert seen == [300]
    assert held_out_error(model, data) < 0.02

    (notes,) = new.glob("checkpoints/*/notes/metadata")
    notes.write_text(notes.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="Upgrade jaxhom"):
        train(cells, SMALL, folder=new)


def test_a_folder_of_any_name_resumes(data, tmp_path, caplog):
    folder, seen = tmp_path / "[0 90]s *#%41?", []
    with pytest.raises(KeyboardInterrupt):
        train(data, SMALL, folder=folder, progress=interrupt)
    train(data, SMALL, folder=folder, progress=lambda done, total: seen.append(done))
    assert seen == [200, 300]
    assert "Skipping merge" not in caplog.text


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("notes/metadata", b'"step": 300', b'"step": 1e99'),
        ("notes/metadata", b'"history": ', b'"history": ' + b"[" * 10**5),
        ("state/_METADATA", b"{", b"["),
        ("state/manifest.ocdbt", b"", b"x"),
    ],
    ids=["step", "nesting", "tree", "arrays"],
)
def test_a_damaged_checkpoint_is_named(name, old, new, tmp_path):
    run = shutil.copytree(ROOT / "tests" / "data" / "run_v1", tmp_path / "run")
    path = run / "checkpoints" / "3" / name
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=r"damaged checkpoint.*--overwrite"):
        train(load_dataset(run / "cells"), SMALL, folder=run)


@pytest.mark.parametrize("network", ["periodic", "alexnet", pytest.param("densenet", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("units", "filters", "layers"), [(1, 1, 1), (200, 2, 3), (3, 9, 1)])
def test_a_network_has_at_least_the_weights_that_its_file_is_checked_for(network, units, filters, layers):
    settings, grid = Settings(network=network, units=units, filters=filters, layers=layers), (64, 32, 32)
    weights = sum(leaf.size for leaf in jax.tree.leaves(NETWORKS[network](settings, grid)))
    assert NETWORKS[network].least_weights(settings, grid) <= weights


def test_the_presets_are_the_paper_s_tables():
    def table(name):
        settings = Settings.preset(name)
        return settings.learning_rate, settings.dropout, settings.l2, settings.units, settings.layers

    assert (*table("alexnet"), Settings.preset("alexnet").filters) == (0.005, 0, 0, 2048, 2, 32)
    assert table("densenet") == (0.01, 0.15, 1e-4, 1024, 2)
    # With the stem and the output layer, these make DenseNet's forty.
    assert len(untrained(Settings.preset("densenet", units=8, filters=2)).network.convolutions.layers) == 38


def test_the_commands_label_and_train(command, model):
    line = "dataset cells --family fiber --count 100 --shape 1,32,32 --fraction 0.1,0.7 --paper-ranges"
    assert "Labelled 100 new cells" in command(line)
    assert "Labelled 0 new cells" in command(line)
    assert "mean error" in command(f"train cells --out run {SMALL_FLAGS} --validation 0.2")
    assert_same_weights(load("run"), model)


def test_the_command_takes_an_image_with_its_own_labels(command):
    cell = np.asarray(jh.geometry.fiber((1, 32, 32), 0.3))
    np.save("scan.npy", np.where(cell, 87, 182))
    command("dataset own --cell scan.npy --inclusion 87 --materials 3 --name scans")
    (sample,) = load_dataset("own").samples
    assert (sample.family, sample.stiffness.shape) == ("scans", (3, 6, 6))
    np.testing.assert_array_equal(sample.cell, cell)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dataset d", "either --family"),
        ("dataset d --family fiber --count 1 --threshold 3", "--threshold does not apply"),
        ("dataset d --family fiber --count 1 --ratio 1-2", "Cannot read --ratio"),
        ("train d --out run --network resnet", "Choose from periodic"),
        ("train d --out run --dropout 1.5", "dropout must be"),
        ("train d --out run", "holds no dataset"),
    ],
)
def test_a_bad_command_is_named(command, line, message):
    with pytest.raises((ValueError, OSError), match=message):
        command(line)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["periodic", "alexnet", "densenet"])
def test_the_whole_network_learns_and_survives_its_file(network, data, tmp_path):
    settings = Settings.preset(network, units=32, filters=4, steps=400, head_steps=0, interval=200, batch=8)
    start = untrained(settings, FIBERS.shape)
    model = train(data, settings, folder=tmp_path)
    assert held_out_error(model, data) < held_out_error(start, data) / 2
    assert held_out_error(load(tmp_path), data) == held_out_error(model, data)
    kernels = (jax.tree.leaves(net.network.convolutions) for net in (start, model))
    assert all((a != b).any() for a, b in zip(*kernels, strict=True) if a.size > 100)
    if network != "periodic":
        with pytest.raises(ValueError, match="takes cells of shape"):
            jh.surrogate.predict(model, np.zeros((1, 16, 16), int), PHASES)
    # Only the periodic network is blind to where the fiber lies.
    cell = np.asarray(jh.geometry.fiber(FIBERS.shape, 0.4))
    assert jh.surrogate.predict(model, cell, PHASES).trusted
    assert jh.surrogate.predict(model, np.roll(cell, 5, 1), PHASES).trusted == (network == "periodic")


@pytest.mark.slow
def test_the_command_fine_tunes_the_shipped_model(command, folder, data):
    command(f"train {folder} --out run --fine-tune shipped --steps 0 --head-steps 200 --learning-rate 1e-4")
    assert held_out_error(load("run"), data) < 0.005


@pytest.mark.slow
def test_search_ranks_its_trials(command, folder):
    printed = command(f"search {folder} --trials 2 --steps 0 --head-steps 50 --batch 1")
    best, worst = read_table("search.csv")
    assert float(best["error"]) < float(worst["error"])
    assert f"--units {best['units']} " in printed
    with pytest.raises(ValueError, match="No cell is held out"):
        command(f"search {folder} --apart-from {folder} --overwrite")
