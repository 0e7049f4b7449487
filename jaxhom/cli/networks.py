"""`jaxhom dataset`, `jaxhom train` and `jaxhom search`."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import jaxhom as jh
from jaxhom._base.files import refuse_overwrite
from jaxhom._base.limits import MAX_BYTES
from jaxhom._base.text import write_csv
from jaxhom.cli import images
from jaxhom.cli.console import err, progress_bar, spinner
from jaxhom.cli.options import Overwrite, Scheduler, Workers, given, option, parse_list, parse_shape

if TYPE_CHECKING:
    from jaxhom.surrogate import Dataset, Model

_Datasets = Annotated[list[Path], typer.Argument(metavar="DATASET...", help="Folders from `jaxhom dataset`.")]
_Network = Annotated[str | None, option("NAME", "periodic (default), general, alexnet or densenet.")]
_Steps = Annotated[int | None, option("N", "Updates of the whole network.")]
_HeadSteps = Annotated[int | None, option("N", "Further updates of the head alone.")]
_Batch = Annotated[int | None, option("N", "Labels of each family in one update.")]
_Validation = Annotated[float | None, option("SHARE", "Share of the geometries held out (default 0.1).")]
_Seed = Annotated[int | None, option("N", "Seed of the random numbers (default 0).")]
_HYPERPARAMETERS = ("learning_rate", "dropout", "l2", "units", "filters", "layers")
_SHIPPED = "shipped"


def register(app: typer.Typer) -> None:
    for command in dataset, train, search:
        app.command()(command)


def dataset(
    folder: Annotated[Path, typer.Argument(help="The dataset to create or add to.")],
    family: Annotated[str | None, option("NAME", "spheres, fiber, fibers, short_fibers, blobs, foams...")] = None,
    count: Annotated[int | None, option("N", "Cells to draw from the family, or pieces from each image.")] = None,
    cell: Annotated[list[Path] | None, option("FILE", "An image of your own, in place of a family. Repeat it.")] = None,
    shape: Annotated[str | None, option("NX,NY,NZ", "Voxel counts of a family (default 32,32,32) or raw file.")] = None,
    piece: Annotated[int | None, option("SIDE", "Voxels along a piece of an image (default 16).")] = None,
    fraction: Annotated[str | None, option("LOW,HIGH", "Range of the volume fraction.")] = None,
    radius: Annotated[str | None, option("R,...", "Radii to choose from, relative to the longest side.")] = None,
    length: Annotated[str | None, option("L,...", "Lengths of short fibers to choose from.")] = None,
    spread: Annotated[str | None, option("S,...", "Orientation spreads of short fibers, from 0 to 1.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Draw fraction-valued cells.")] = False,
    paper_ranges: Annotated[bool, typer.Option("--paper-ranges", help="Start from the paper's materials.")] = False,
    ratio: Annotated[str | None, option("LOW,HIGH", "Inclusion's E over the matrix's (default 2,250).")] = None,
    pores: Annotated[
        bool, typer.Option("--pores", help="The matrix is void, and the inclusions are the solid.")
    ] = False,
    matrix_nu: Annotated[str | None, option("LOW,HIGH", "Default 0.1,0.499.")] = None,
    inclusion_nu: Annotated[str | None, option("LOW,HIGH", "Default 0.1,0.35.")] = None,
    materials: Annotated[int, typer.Option(metavar="N", help="Pairs of materials for each cell.")] = 1,
    name: Annotated[str | None, option("TEXT", "The family's name in training reports.")] = None,
    tol: Annotated[float, typer.Option(metavar="X", help="Relative error of a label.")] = 1e-3,
    seed: _Seed = None,
    inclusion: Annotated[
        int | None, option("LABEL", "The inclusions' label in an image (default: the higher).")
    ] = None,
    dtype: images.Dtype = None,
    dataset: images.Dataset = None,
    crop: images.Crop = None,
    threshold: images.Threshold = None,
    downsample: images.Downsample = 1,
    mirror: images.Mirror = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Label cells with the FFT solver. The same command resumes after an interruption; another one adds to FOLDER."""
    if (family is None) == (not cell) or (family and count is None):
        raise ValueError("Give either --family NAME with --count N, or your own images with --cell FILE.")
    drawn = _numbers(fraction=fraction, radius=radius, length=length, spread=spread) | given(smooth=smooth or None)
    read = given(inclusion=inclusion, dtype=dtype, dataset=dataset, crop=crop, threshold=threshold, mirror=mirror)
    read |= given(piece=piece)
    if piece is not None and count is None:
        raise ValueError("--piece goes with --count N, the number of pieces to cut from each image.")
    if pores and (ratio or matrix_nu or paper_ranges):
        raise ValueError("With --pores the matrix has no constants. Leave out --ratio, --matrix-nu and --paper-ranges.")
    if unused := list(read | ({"downsample": downsample} if downsample != 1 else {}) if family else drawn):
        raise ValueError(f"--{unused[0]} does not apply to {'--family' if family else '--cell'}. Leave it out.")
    ranges = jh.surrogate.Ranges.paper() if paper_ranges else jh.surrogate.Ranges()
    ranges = jh.surrogate.Ranges.pores() if pores else ranges
    ranges = replace(ranges, **_numbers(ratio=ratio, matrix_nu=matrix_nu, inclusion_nu=inclusion_nu))
    cells: Any = []
    if family:
        sides = parse_shape(shape or "32,32,32")
        cells = jh.surrogate.Family(family, shape=sides, **drawn)
    for file in cell or []:
        image = images.read_image(file, shape, dtype, dataset, None, MAX_BYTES)
        whole = _two_phases(images.prepare(image, crop, threshold, downsample, mirror), inclusion, file)
        cells += [whole] if count is None else _pieces(whole, count, piece or 16, seed or 0)
    options = given(materials=materials, seed=seed, tol=tol, name=name, workers=workers, scheduler=scheduler)
    with progress_bar("Cells") as update:
        added = jh.surrogate.generate(
            folder, cells, count if family else None, ranges=ranges, progress=update, **options
        )
    print(f"Labelled {added} new cells. {folder} holds {_contents(_load([folder]))}.")


def train(
    datasets: _Datasets,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For checkpoints, curves.csv and model.npz.")],
    network: _Network = None,
    fine_tune: Annotated[
        str | None, option("MODEL", f"Start from a model file, from 'general', or from '{_SHIPPED}'.")
    ] = None,
    shipped_recipe: Annotated[
        bool, typer.Option("--shipped-recipe", help="Make the shipped model of --network, with its cells in DATASET.")
    ] = False,
    family: Annotated[list[str] | None, option("NAME", "Train on this family only. Repeat it.")] = None,
    steps: _Steps = None,
    head_steps: _HeadSteps = None,
    batch: _Batch = None,
    learning_rate: Annotated[float | None, option("X", "The highest learning rate.")] = None,
    dropout: Annotated[float | None, option("X", "Dropout rate in the head.")] = None,
    l2: Annotated[float | None, option("X", "Penalty on the head's squared weights.")] = None,
    units: Annotated[int | None, option("N", "Width of the head.")] = None,
    filters: Annotated[int | None, option("N", "Width of the convolutions.")] = None,
    layers: Annotated[int | None, option("N", "Depth of the head.")] = None,
    interval: Annotated[int | None, option("N", "Steps between validations and checkpoints.")] = None,
    patience: Annotated[int | None, option("N", "Stop after this many validations without progress.")] = None,
    validation: _Validation = None,
    seed: _Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Train a network. The same command resumes after an interruption."""
    from jaxhom.surrogate.training import recipes

    refuse_overwrite(out / "model.npz", overwrite)
    recipe = recipes.RECIPES.get(network or "periodic") if shipped_recipe else None
    if shipped_recipe and (fine_tune or not recipe):
        raise ValueError(
            "--shipped-recipe trains the periodic or the general network from nothing. Drop --network and --fine-tune."
        )
    if not shipped_recipe and given(workers=workers, scheduler=scheduler):
        raise ValueError("--workers and --scheduler label the cells of --shipped-recipe; training is one process.")
    start = jh.surrogate.load(None if fine_tune == _SHIPPED else fine_tune) if fine_tune else None
    base = start.settings.for_fine_tuning() if start else jh.surrogate.Settings.preset(network or "periodic")
    changes = given(learning_rate=learning_rate, dropout=dropout, l2=l2, units=units, filters=filters, layers=layers)
    changes |= given(network=network, steps=steps, head_steps=head_steps, batch=batch, interval=interval, seed=seed)
    changes |= given(patience=patience, validation=validation)
    settings = replace(recipe.settings if recipe else base, **changes)
    if recipe:
        with progress_bar("Cells") as update:
            recipe.generate(datasets[0], workers=workers, scheduler=scheduler, progress=update)
    data = _load(datasets).select(*family) if family else _load(datasets)
    print(f"Training {settings.network} on {_contents(data)}.", flush=True)
    with progress_bar("Steps") as update:
        model = jh.surrogate.train(data, settings, folder=out, start=start, overwrite=overwrite, progress=update)
    if recipe:
        with spinner("Calibrating"):
            model = recipe.calibrated(model, data, datasets[0])
        model.save(out / "model.npz", overwrite=True)
    print(_error_table(model, data.split(settings.validation)[1]))
    print(f"Wrote {out / 'curves.csv'}\nWrote {out / 'model.npz'}")


def search(
    datasets: _Datasets,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The table of trials.")] = Path("search.csv"),
    network: _Network = None,
    trials: Annotated[int, typer.Option(metavar="N", help="Networks to train.")] = 20,
    apart_from: Annotated[list[Path] | None, option("DATASET", "Leave out this dataset's geometries.")] = None,
    steps: _Steps = None,
    head_steps: _HeadSteps = None,
    batch: _Batch = None,
    validation: _Validation = None,
    seed: _Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Search the paper's six hyperparameters at random, on a dataset that is not the one you will train on."""
    refuse_overwrite(out, overwrite)
    changes = given(steps=steps, head_steps=head_steps, batch=batch, validation=validation, seed=seed)
    settings = jh.surrogate.Settings.preset(network or "periodic", **changes)
    data = _load(datasets).without(_load(apart_from)) if apart_from else _load(datasets)
    rows: list[list[Any]] = []
    with progress_bar("Trials") as update:
        update(0, trials)
        for trial in jh.surrogate.search(data, settings, trials=trials):
            rows.append([trial.error, *(getattr(trial.settings, name) for name in _HYPERPARAMETERS)])
            write_csv(out, [["error", *_HYPERPARAMETERS], *sorted(rows)], overwrite=overwrite or len(rows) > 1)
            update(len(rows), trials)
    error, *values = min(rows)
    if not np.isfinite(error):
        raise ValueError(f"Every trial diverged; see {out}. Run more trials, or a larger --batch.")
    flags = " ".join(f"--{_flag(name)} {value:.4g}" for name, value in zip(_HYPERPARAMETERS, values, strict=True))
    print(f"Wrote {out}\nThe least error is {error:.2%}, with: --network {settings.network} {flags}")


def _flag(name: str) -> str:
    return name.replace("_", "-")


def _numbers(**options: str | None) -> dict[str, Any]:
    lists = given(**options).items()
    return {name: tuple(parse_list(text, float, f"--{_flag(name)}", "0.1,0.3")) for name, text in lists}


def _two_phases(image: Any, inclusion: int | None, file: Path) -> np.ndarray:
    if max(image.spacing) > 1.001 * min(image.spacing):
        raise ValueError(f"{file} has voxels of size {image.spacing}, but a network takes cubes. Resample it.")
    if image.cell.dtype.kind == "f":
        return image.cell
    labels = np.unique(image.cell).tolist()
    if len(labels) != 2:
        raise ValueError(f"{file} has {len(labels)} labels, but a network takes two. Segment it with --threshold.")
    if inclusion not in (None, *labels):
        raise ValueError(f"{file} has the labels {labels[0]} and {labels[1]}, not --inclusion {inclusion}.")
    return image.cell == (labels[1] if inclusion is None else inclusion)


def _pieces(cell: np.ndarray, count: int, side: int, seed: int) -> list[np.ndarray]:
    """Cubes at random places that hold both phases. Of a flat image they are squares."""
    sides, rng = np.where(np.array(cell.shape) > 1, side, 1), np.random.default_rng(seed)
    if side < 2 or count < 1 or (sides > cell.shape).any():
        raise ValueError(
            f"Cannot cut {count} pieces of side {side} from an image of shape {cell.shape}. Change --piece."
        )
    corners = (rng.integers(cell.shape - sides + 1) for _ in range(100 * count))
    pieces = (cell[tuple(map(slice, corner, corner + sides))] for corner in corners)
    return list(islice((piece for piece in pieces if piece.min() < piece.max()), count))


def _load(folders: list[Path]) -> "Dataset":
    with spinner("Reading"):
        data = jh.surrogate.load_dataset(folders)
    if data.failed:
        err.print(f"Warning: {data.failed} solves did not converge and are left out. Narrow the materials' ranges.")
    return data


def _contents(data: "Dataset") -> str:
    labels = sum(len(sample.moduli) for sample in data.samples)
    return f"{len(data.samples)} cells of {', '.join(data.families)}, with {labels} labels"


def _error_table(model: "Model", held_out: "Dataset") -> str:
    if not held_out.samples:
        return "No cell was held out, so the error on other cells is unknown."
    with spinner("Validating"):
        families = jh.surrogate.evaluate(model, held_out)
    lines = [f"{'held out':16}{'labels':>8}{'mean error':>12}{'95 %':>9}{'trusted':>9}"]
    for name, (error, trusted) in families.items():
        lines.append(f"{name:16}{len(error):8}{error.mean():12.2%}{np.quantile(error, 0.95):9.2%}{trusted.mean():9.0%}")
    return "\n".join(lines)
