"""The microstructure that a FANS input file points to."""

from dataclasses import replace
from pathlib import Path

from jaxhom._base.text import read_json, require_readable
from jaxhom.io.images import hdf5
from jaxhom.io.images.source import Refusal, Source, Voxels


def read(source: Source) -> Voxels:
    try:
        document = read_json(source.path)
        # Early versions of FANS keep these entries at the top level, under other names.
        entry = document.get("microstructure") or {
            new: document[old]
            for new, old in (("filepath", "ms_filename"), ("datasetname", "ms_datasetname"), ("L", "ms_L"))
        }
        name, dataset, lengths = Path(entry["filepath"].replace("\\", "/")), entry["datasetname"], entry["L"]
        require_readable(entry, source.path)
    except ValueError as error:
        raise Refusal(str(error)) from error
    except (KeyError, TypeError, AttributeError) as error:
        raise source.refusal(
            'is not a FANS input: it needs "microstructure" with filepath, datasetname and L.'
        ) from error
    # FANS resolves the name against the folder it is run in, which is usually the input's own or the one above.
    folder = source.path.resolve().parent
    places = list(dict.fromkeys(base / name for base in (Path.cwd(), folder, folder.parent)))
    found = next((place for place in (*places, folder / name.name) if place.is_file()), None)
    if found is None:
        raise source.refusal(f"names the microstructure {name}, which is not at {' or '.join(map(str, places))}.")
    values = hdf5.read(replace(source, path=found, dataset=source.dataset or dataset)).values
    if not isinstance(lengths, list) or len(lengths) != 3 or values.ndim != 3:
        raise source.refusal(f"gives L = {lengths} for an array of shape {values.shape}. Both need three entries.")
    return Voxels(values, [length / side for length, side in zip(lengths, values.shape, strict=True)])
