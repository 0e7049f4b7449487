"""Reading ten times the voxels, pages, files, triangles or rows should cost about ten times as much.

    python benchmarks/reading.py [NAME ...]

Prints the least CPU time of three readings at each of two sizes, and their ratio.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import nrrd
import numpy as np
import openpyxl
import tifffile
from PIL import Image
from scipy.spatial import ConvexHull

import jaxhom as jh
from jaxhom.io.tables.columns import read_column

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from image_files import dicom_series, mrc_file, nifti_file, stl_file, tesr_file

SPACING = (1.0, 2.0, 3.0)


def voxels(depth: int, side: int = 128) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 3, (side, side, depth), np.uint8)


def pages(path: Path, count: int, **options: Any) -> None:
    with tifffile.TiffWriter(path) as file:
        for page in voxels(count, 16).T:
            file.write(page, compression="lzw", **options)


def slices(path: Path, count: int) -> None:
    path.mkdir()
    for z, layer in enumerate(voxels(count, 16).T):
        Image.fromarray(layer.copy()).save(path / f"s{z}.png")


def grains(path: Path, depth: int) -> None:
    labels = np.arange(64 * 64 * depth).reshape(depth, 64, 64, 1) // 100 + 1
    with h5py.File(path, "w") as file:
        file["Image/Cells/FeatureIds"] = labels
        file["Image/Cells/EulerAngles"] = np.random.default_rng(0).uniform(0, 3, (labels.max() + 1, 3))[labels[..., 0]]


def sphere(path: Path, points: int) -> None:
    corners = np.random.default_rng(0).normal(size=(points, 3))
    corners /= np.linalg.norm(corners, axis=1, keepdims=True)
    stl_file(path, corners[ConvexHull(corners).simplices])


def surface_voxels(path: Path, count: int) -> dict[str, Any]:
    sphere(path, 200)
    return {"shape": round(count ** (1 / 3)), "smooth": True}


def rows(count: int) -> list[list[Any]]:
    return [["label", "E (GPa)", "nu"], *([label, 1 + label / 7, 0.3] for label in range(count))]


def table(path: Path, count: int) -> None:
    path.write_text("\n".join(",".join(map(str, row)) for row in rows(count)))


def workbook(path: Path, count: int) -> None:
    book = openpyxl.Workbook()
    for row in rows(count):
        book.active.append(row)
    book.save(path)


def toml(path: Path, count: int) -> None:
    path.write_text("".join(f"[phase.{label}]\nE = {E}\nnu = {nu}\n" for label, E, nu in rows(count)[1:]))


def damask(path: Path, count: int) -> None:
    phase = "phase: {A: {lattice: cF, mechanical: {elastic: {type: Hooke, C_11: 3, C_12: 1, C_44: 2}}}}\nmaterial:\n"
    path.write_text(phase + "- constituents: [{phase: A, O: [0.5, 0.5, 0.5, 0.5]}]\n" * count)


# File name: what grows, its smaller count, the writer, and the reader.
CASES: dict[str, tuple[str, int, Callable[[Path, int], Any], Callable[..., Any]]] = {
    "lzw.tif": ("pages", 900, lambda p, n: pages(p, n, metadata=None), jh.io.read),
    "appended.tif": ("pages", 300, pages, jh.io.read),
    "ome.tif": (
        "pages",
        300,
        lambda p, n: tifffile.imwrite(p, voxels(n, 16).T, ome=True, compression="lzw", metadata={"axes": "ZYX"}),
        jh.io.read,
    ),
    "png": ("files", 200, slices, jh.io.read),
    "dicom": ("files", 50, lambda p, n: dicom_series(p, voxels(n, 16), SPACING), jh.io.read),
    "a.nrrd": ("layers", 100, lambda p, n: nrrd.write(str(p), voxels(n), compression_level=1), jh.io.read),
    "a.nii.gz": ("layers", 100, lambda p, n: nifti_file(p, voxels(n), SPACING), jh.io.read),
    "a.mrc": ("layers", 200, lambda p, n: mrc_file(p, voxels(n).astype(np.int8), SPACING), jh.io.read),
    "a.tesr": ("layers", 10, lambda p, n: tesr_file(p, voxels(n), SPACING), jh.io.read),
    "a.dream3d": ("layers", 20, grains, jh.io.read),
    "triangles.stl": ("corners", 3000, sphere, lambda path: jh.io.read(path, shape=16)),
    "voxels.stl": ("voxels", 400_000, surface_voxels, jh.io.read),
    "a.csv": ("rows", 1000, table, jh.io.read_materials),
    "a.xlsx": ("rows", 500, workbook, jh.io.read_materials),
    "a.toml": ("rows", 500, toml, jh.io.read_materials),
    "a.yaml": ("rows", 500, damask, jh.io.read_materials),
    "column.csv": ("rows", 2000, table, lambda path: read_column(path, "E")),
}


def seconds(name: str, count: int) -> float:
    _, _, write, read = CASES[name]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        options = write(Path(folder) / name, count) or {}
        for _ in range(3):
            start = time.process_time()
            read(Path(folder) / name, **options)
            times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    print("| file | count | CPU seconds | ten times as many | ratio |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        things, count, _, _ = CASES[name]
        small, large = seconds(name, count), seconds(name, 10 * count)
        print(f"| {name} | {count} {things} | {small:.3f} | {large:.3f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
