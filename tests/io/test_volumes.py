"""Reading a window of a file."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.io.image import otsu_histogram, otsu_level, otsu_split
from jaxhom.io.images.source import Source
from jaxhom.io.volumes import open_volume

h5py = pytest.importorskip("h5py")

GRAY = np.random.default_rng(0).integers(0, 900, (7, 6, 5)).astype(">u2")
# Each file, and the axis whose planes lie whole in it.
SLOWEST = {"a.raw": 2, "c.npy": 0, "f.npy": 2, "zyx.h5": 2, "xyz.h5": 0, "components.h5": 2}


def opened(path, shape=None, dtype=None):
    return open_volume(Source(path, shape, dtype, None, 4e9))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("volumes")
    GRAY.T.tofile(folder / "a.raw")
    np.save(folder / "c.npy", GRAY)
    np.save(folder / "f.npy", np.asfortranarray(GRAY))
    for name, values in ("zyx", GRAY.T), ("xyz", GRAY), ("components", GRAY.T[..., None]):
        with h5py.File(folder / f"{name}.h5", "w") as file:
            attributes = file.create_dataset("scan", data=values, compression="gzip").attrs
            attributes.update(permute_order="xyz" if name == "xyz" else "zyx", element_size_um=[3.0, 2.0, 1.0])
    return folder


@pytest.mark.parametrize("name", SLOWEST)
@given(starts=st.tuples(*[st.integers(0, 4)] * 3), first=st.integers(0, 7), count=st.integers(0, 7))
def test_a_slab_of_a_crop(folder, name, starts, first, count):
    volume = opened(folder / name, *[GRAY.shape, ">u2"] * name.endswith("raw"))
    assert np.argmax(volume.strides) == SLOWEST[name]
    volume, window = volume.crop([(start, None) for start in starts]), np.s_[:, first : first + count]
    expected = GRAY[starts[0] :, starts[1] :, starts[2] :][window]
    np.testing.assert_array_equal(volume[window], expected.astype("=u2"), strict=True)
    levels = np.array([300, 600])
    np.testing.assert_array_equal(volume.threshold(levels)[window], np.digitize(expected, levels))


def test_spacing_pictures_and_bad_files(folder, tmp_path):
    assert opened(folder / "zyx.h5").spacing == (1, 2, 3)
    np.save(tmp_path / "flat.npy", GRAY[0] > 400)
    np.testing.assert_array_equal(opened(tmp_path / "flat.npy")[np.s_[2:4,]], GRAY[0, 2:4, :, None] > 400)
    (tmp_path / "short.npy").write_bytes((folder / "c.npy").read_bytes()[:-1])
    with h5py.File(tmp_path / "unwritten.h5", "w") as file:
        file.create_dataset("scan", (4, 4, 4), "u1")
    for name, message in ("short.npy", "truncated"), ("unwritten.h5", "lacks some"), ("a.tif", "slab by slab"):
        with pytest.raises(ValueError, match=message):
            opened(tmp_path / name)


def test_a_slab_takes_the_memory_of_a_slab(tmp_path):
    with (tmp_path / "large.raw").open("wb") as stream:
        stream.truncate(256**3)
    tracemalloc.start()
    try:
        opened(tmp_path / "large.raw", (256,) * 3).threshold(np.ones(1))[:, :, 8:12]
        assert tracemalloc.get_traced_memory()[1] < 256**3 / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("gray", [GRAY, np.float32(GRAY) / 7])
def test_otsu_from_the_histograms_of_slabs(gray):
    counts, edges = zip(*(otsu_histogram(part, gray.min(), gray.max()) for part in np.split(gray, [0, 3])), strict=True)
    assert otsu_split(sum(counts), edges[0]) == otsu_level(gray)
