"""xarray's DataArray and Dataset, in and out, and the Zarr stores that it opens."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..axes import find_band_axis
from ..cube import Cube, CubeFormat
from ..reading import Choices
from ..source import File
from .arrays import array_cube, with_read_ahead
from .described import described_cube, place_of_storage
from .storage import Storage
from .variables import Variable, cube_variables, in_spectral_order

Labeller = Callable[[np.ndarray, tuple[str, ...]], Any]

_METADATA = ("zarr.json", ".zgroup", ".zarray")  # of Zarr's version 3, and of a group and an array in version 2


def is_labelled(source: Any) -> bool:
    """Whether this is an object of xarray, which is not imported to find out."""
    return type(source).__module__.startswith("xarray")


def _as_variable(array: Any) -> Variable:
    attributes = dict(array.attrs)
    if "grid_mapping" in array.encoding:  # xarray moves it there when it decodes the coordinates.
        attributes.setdefault("grid_mapping", array.encoding["grid_mapping"])
    if array.encoding.get("fill_value") and "scale_factor" not in array.encoding:  # Zarr's own, which it leaves in.
        attributes.setdefault("fill_value", array.encoding["fill_value"])
    # xarray's own types of strings and times are no NumPy types, but their arrays are.
    data = array.variable if isinstance(array.dtype, np.dtype) else np.asarray(array)
    return Variable(data, tuple(map(str, array.dims)), attributes)


def _storage_of(source: Any, choices: Choices) -> Storage:
    """Which variables of a Dataset are the cube, and which axes of them or of a DataArray are which."""
    coordinates = {str(name): _as_variable(array) for name, array in source.coords.items()}
    if hasattr(source, "data_vars"):
        variables = {str(name): _as_variable(array) for name, array in source.data_vars.items()}
        return Storage(coordinates | variables, cube_variables(variables, choices), choices, north_up=False)
    if choices.variable is not None:
        raise InputError("variable= names an array in a file, but the cube is an array already. Leave it out.")
    name = "values" if source.name is None or source.name in coordinates else str(source.name)
    return Storage(coordinates | {name: _as_variable(source)}, [name], choices, north_up=False)


def labelled_cube(source: Any, choices: Choices, from_file: bool = False) -> Cube:
    """An object in memory keeps the order of its map's axes and of its variables, so that results are like it."""
    storage = _storage_of(source, choices)
    if from_file:
        storage = replace(storage, paths=in_spectral_order(storage.paths), north_up=True)
    cube = replace(described_cube(storage, source.attrs), format="xarray")
    first = storage.first
    cube = _as_unpacked(cube, first.attributes, getattr(first.data, "encoding", {}))
    return with_read_ahead(cube, first.data, storage.order)


def _as_unpacked(cube: Cube, attributes: Mapping[str, Any], encoding: Mapping[str, Any]) -> Cube:
    """xarray unpacks a file's values as it opens it, but leaves some of the attributes in stored units."""
    stated_limits = [attributes[key] for key in ("valid_range", "valid_max", "valid_min") if key in attributes]
    has_stored_limits = bool(stated_limits) and np.asarray(stated_limits[0]).dtype.kind in "iu"
    if "scale_factor" not in encoding and "add_offset" not in encoding:
        # Most operations drop the encoding. Floats may then be unpacked, and lie below a lower limit of stored values.
        may_be_unpacked = has_stored_limits and cube.dtype.kind == "f" and "scale_factor" not in attributes
        return replace(cube, limits=(-np.inf, cube.limits[1])) if may_be_unpacked and cube.limits[0] >= 0 else cube
    gain = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    if has_stored_limits:
        low, high = cube.limits
        low, high = sorted(((low - 0.5) * gain + offset, (high + 0.5) * gain + offset))  # Half a step allows rounding.
        cube = replace(cube, limits=(low, high))
    if "_Unsigned" in encoding and "missing_value" in encoding:  # xarray compares that with its sign, and misses it.
        stored = np.ravel(encoding["missing_value"]).astype(f"u{encoding['dtype'].itemsize}")
        cube = replace(cube, nodata=(*cube.nodata, *(stored.astype(cube.dtype) * gain + offset).tolist()))
    if "scales" in attributes:  # rioxarray has applied these too.
        cube = replace(cube, gain=1.0, offset=0.0)
    return cube


def image_dimensions(source: Any, choices: Choices) -> tuple[list[str], str]:
    """The names of the dimensions that span the pixels, in the cube's order, and a name for that of the bands."""
    storage = _storage_of(source, choices)
    axes = storage.first.axes
    return [axes[axis] for axis in storage.order], "band" if storage.band_axis is None else axes[storage.band_axis]


def labeller(source: Any, choices: Choices, names: Mapping[str, list[str]]) -> Labeller:
    """A function that makes a DataArray with the source's coordinates, and that does not keep its values alive.

    It takes values and their axes, among which "..." stands for the image's and "band" for the bands'.
    `names` label the entries of any other axes.
    """
    import xarray

    image, band = image_dimensions(source, choices)
    own_dimensions = {"...": image, "band": [band]}
    coordinates = {key: coordinate.variable for key, coordinate in source.coords.items()}
    storage = _storage_of(source, choices)
    crs = place_of_storage(storage, source.attrs).crs if storage.map_axes else None
    if crs is not None and "spatial_ref" not in coordinates:  # It is where rioxarray and odc-geo look.
        coordinates["spatial_ref"] = xarray.Variable((), 0, {"spatial_ref": _as_wkt(crs)})
    of_map = {key: source.attrs[key] for key in ("crs", "transform") if key in source.attrs}  # as stackstac has them

    def label(values: np.ndarray, axes: tuple[str, ...]) -> Any:
        dimensions = [name for axis in axes for name in own_dimensions.get(axis, [axis])]
        fitting = {key: along for key, along in coordinates.items() if set(along.dims) <= set(dimensions)}
        named = {axis: names[axis] for axis in dimensions if axis in names}
        return xarray.DataArray(values, dims=dimensions, coords=fitting | named, attrs=of_map if "..." in axes else {})

    return label


def _as_wkt(crs: str) -> str:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS(crs).to_wkt()
    except CRSError:
        return crs


def _claims_zarr(file: File) -> bool:
    return file.is_folder and any((file.path / name).is_file() for name in _METADATA)


def _read_zarr(file: File, choices: Choices) -> Cube:
    if not (find_spec("zarr") and find_spec("xarray")):
        raise InputError("Reading a Zarr store takes the packages zarr and xarray. Install them with pip.")
    import xarray
    import zarr

    store = zarr.open(file.path, mode="r")
    if isinstance(store, zarr.Array):
        names: Any = getattr(store.metadata, "dimension_names", None) or store.attrs.get("_ARRAY_DIMENSIONS", ())
        band_axis = find_band_axis(store, choices.band_axis, names=[str(name) for name in names])
        cube = array_cube(store, Choices(band_axis=band_axis))
    else:
        dataset = xarray.open_zarr(file.path, chunks=None, consolidated=False, decode_cf=False)
        cube = labelled_cube(dataset, choices, from_file=True)
    metadata = tuple(sorted(path for name in _METADATA for path in file.path.glob(f"*/{name}")))
    return replace(cube, format="Zarr", files=metadata)


ZARR = CubeFormat(_claims_zarr, _read_zarr, takes=("variable", "band_axis"))
