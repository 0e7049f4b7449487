"""Small files that ask for much. One process with little memory and little time reads them all."""

import bz2
import gzip
import io
import json
import re
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest
import tifffile
from image_files import dicom_file, mrc_file

from jaxhom._base.archive import load_archive, save_archive

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

DATA = Path(__file__).parents[1] / "data"
MEGABYTES, SECONDS = 400, 30
READER = f"""
import json, resource, sys
import h5py, jax, nibabel, nrrd, openpyxl, psutil, pydicom, scipy.spatial, scipy.sparse.csgraph, imagecodecs
import jaxhom as jh
from jaxhom.io import read, read_materials, read_tensor
from jaxhom.surrogate import load, load_dataset
jax.device_put(1.0)
process = psutil.Process()
resource.setrlimit(resource.RLIMIT_AS, [process.memory_info().vms + {MEGABYTES} * 2**20] * 2)
resource.setrlimit(resource.RLIMIT_CPU, [int(sum(process.cpu_times()[:2])) + {SECONDS}] * 2)
for name, reader in json.loads(sys.argv[1]).items():
    try:
        globals()[reader](name)
        outcome = "read"
    except BaseException as error:
        outcome = ("refused" if isinstance(error, ValueError) else type(error).__name__) + ": " + str(error)
    print(json.dumps([name, outcome]), flush=True)
"""
NRRD = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 4 4\nencoding: {}\n\n"


def gigabyte(compress):
    return compress(bytes(2**22)) * 2**8


def changed(path, offset, data):
    with path.open("r+b") as stream:
        stream.seek(offset)
        stream.write(data)


def aliases(use):
    levels = "".join(f"a{n + 1}: &a{n + 1} {use(', '.join([f'*a{n}'] * 9))}\n" for n in range(20))
    return f"a0: &a0 {{x: 1}}\n{levels}phase: *a20\nmaterial: [{{constituents: [{{O: *a20}}]}}]"


def edited(original, kind, change):
    def write(path):
        header, arrays = load_archive(next(DATA.glob(original)), kind, 1)
        change(header, arrays)
        save_archive(
            path / "a.npz" if not path.suffix else path, kind, header["version"], header, arrays, overwrite=False
        )

    return write


def model(settings=(), **entries):
    return edited("model_v1.npz", "jaxhom model", lambda h, _: (h["settings"].update(settings), h.update(entries)))


def dataset(**entries):
    return edited("dataset_v1/*.npz", "jaxhom dataset", lambda header, _: header.update(entries))


def archive_with(name, data, *, size=None):
    def write(path):
        with zipfile.ZipFile(DATA / "model_v1.npz") as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for member in set(old.namelist()) - {name}:
                new.writestr(member, old.read(member))
            new.writestr(name, data)
            new.getinfo(name).file_size = size or len(data)

    return write


def npy(array=None, **header):
    stream = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, **header})
    else:
        np.save(stream, array)
    return stream.getvalue()


def far_corner(path):
    book = openpyxl.Workbook()
    for row in range(1, 400):
        book.active.cell(row, 16384, 1)
    book.save(path)


def inflating_workbook(path):
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("xl/sharedStrings.xml", "<sst/>")
        book.getinfo("xl/sharedStrings.xml").file_size = 10**9


def nifti(path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((1000,) * 3), header.set_data_dtype("u1")
    path.write_bytes(gzip.compress(header.binaryblock + bytes(100)))


def mrc(path):
    mrc_file(path, np.zeros((2, 3, 4), np.int8), 1)
    changed(path, 0, struct.pack("<3i", 1000, 1000, 1000))


def tiff(path):
    tifffile.imwrite(path, np.zeros((4, 4), np.uint8), compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in "ImageWidth", "ImageLength":
            file.pages[0].tags[tag].overwrite(40_000)


def described(text):
    return lambda path: tifffile.imwrite(path, np.zeros((4, 4), np.uint8), description=text, metadata=None)


def ome(depth, planes):
    return described(
        f'<?xml version="1.0"?><OME><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="4" SizeY="4" SizeC="1" '
        f'SizeT="1" SizeZ="{depth}"><TiffData PlaneCount="{planes}"/></Pixels></Image></OME>'
    )


# File name: its reader, its content or how to write it, and what the refusal says.
CASES = {
    "deep.json": ("read_materials", "[" * 10**6, "deeper than the limit of 32"),
    "deep_tensor.json": ("read_tensor", '{"a":' * 100 + "1" + "}" * 100, "deeper than the limit"),
    "deep_image.json": ("read", '{"microstructure":' * 10**5, "deeper than the limit"),
    "digits.json": ("read_tensor", '{"version": 1' + "0" * 400 + "}", "308 digits"),
    "deep.toml": ("read_materials", "a = " + "[" * 10**5, "deeper than the limit"),
    "dotted.toml": ("read_materials", "a." * 10**5 + "a = 1", "deeper than the limit"),
    "long.toml": ("read_materials", "a = 1\n" * 2 * 10**6, "over the limit of 8,388,608"),
    "deep.yaml": ("read_materials", "- " * 10**6, "deeper than the limit"),
    "aliases.yaml": ("read_materials", aliases("[{}]".format), "aliases .* over the limit"),
    "merges.yaml": ("read_materials", aliases("{{<<: [{}]}}".format), "aliases .* over the limit"),
    "itself.yaml": ("read_materials", "phase: &a {<<: [*a, *a]}\nmaterial: []", "not valid YAML"),
    "range.csv": ("read_materials", "label,E,nu\n0-99999999999,1,0.3", "over the limit of 1,000,000"),
    "cells.csv": ("read_materials", "," * 10**7, "cells, over the limit"),
    "returns.csv": ("read_materials", "\r" * 10**5 + "x", "header row"),
    "number.csv": ("read_materials", "label,E,nu\n0," + "1 " * 60_000 + "x,0.3", "not a finite number"),
    "corner.xlsx": ("read_materials", far_corner, "cells, over the limit"),
    "inflating.xlsx": ("read_materials", inflating_workbook, "unpacks to .* over the limit"),
    "gzip.nrrd": ("read", NRRD.format("gzip").encode() + gigabyte(gzip.compress), "holds more"),
    "bzip2.nrrd": ("read", NRRD.format("bzip2").encode() + gigabyte(bz2.compress), "holds more"),
    "device.nhdr": ("read", NRRD.format("raw\ndata file: ."), "is no file"),
    "zlib.mha": (
        "read",
        b"DimSize = 4 4 4\nCompressedData = True\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
        + zlib.compress(bytes(10**7)),
        "holds more",
    ),
    "short.nii.gz": ("read", nifti, "truncated"),
    "short.mrc": ("read", mrc, "truncated"),
    "deep.ome.tif": ("read", ome(10**9, 1), "planes, over the limit"),
    "listed.ome.tif": ("read", ome(1, 10**9), "planes, over the limit"),
    "imagej.tif": ("read", described("ImageJ=1.5\nimages=100000000\nslices=100000000"), "truncated"),
    "shaped.tif": ("read", described('{"shape": [100000000, 4, 4]}'), "truncated"),
    "short.tif": ("read", tiff, "truncated"),
    "frames.dcm": (
        "read",
        lambda p: dicom_file(p, np.zeros((4, 4), np.uint8), NumberOfFrames=2**31 - 1),
        "over the limit",
    ),
    "rows.dcm": ("read", lambda p: dicom_file(p, np.zeros((4, 4), np.uint8), Rows=60_000, Columns=60_000), "truncated"),
    "short.tesr": ("read", "***tesr **format 2.2 **general 3 999 999 999 1 1 1 **data binary8\n1 ***end", "truncated"),
    "cells.tesr": ("read", "***tesr **format 2.2 **general 2 1 1 1 1 **cell 99999999999 *ori e 1 ***end", "truncated"),
    "short.stl": ("read", bytes(80) + b"\xff" * 4 + bytes(50), "truncated"),
    "units.npz": ("load", model({"units": 60_000}), "more weights than it holds"),
    "layers.npz": ("load", model({"layers": 10**9}), "at most 256"),
    "fewer.npz": ("load", model({"units": 12}), "does not fit"),
    "grid.npz": ("load", model({"network": "alexnet", "filters": 1}, grid=[10**6] * 3), "over the limit"),
    "settings.npz": ("load", model(grid="abc"), "damaged or was edited"),
    "version.npz": ("load", model(version="1"), "its format version is '1'"),
    "header.npz": ("load", archive_with("__header__.npy", npy(np.full(10**5, ord("["), np.uint8))), "damaged"),
    "array.npz": ("load", archive_with("a.npy", npy(shape=(10**9,))), "where the header needs"),
    "inflating.npz": ("load", archive_with("a.npy", b"", size=10**12), "unpacks to .* over the limit"),
    "shape": ("load_dataset", dataset(shape=[10**5] * 3), "over the limit"),
    "stop": ("load_dataset", dataset(stop=10**15), "does not describe its arrays"),
    "ranges": ("load_dataset", dataset(settings=[]), "damaged or was edited"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (_, content, _) in CASES.items():
        if callable(content):
            content(folder / name)
        else:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    readers = json.dumps({name: reader for name, (reader, _, _) in CASES.items()})
    ended = subprocess.run([sys.executable, "-c", READER, readers], cwd=folder, capture_output=True, text=True)
    return dict(map(json.loads, ended.stdout.splitlines())), f"exit status {ended.returncode}: {ended.stderr[-500:]}"


@pytest.mark.parametrize("name", CASES)
def test_refused_within_the_caps(name, outcomes):
    outcome = outcomes[0].get(name, outcomes[1])
    assert re.match(rf"refused: .*{CASES[name][2]}", outcome), outcome
    assert name in outcome
    assert len(outcome) < 500
