"""Groups of arrays in a netCDF file, with the labels and attributes for which netCDF has no type."""

import io
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from b2l_jax.results.encoding import decode_attribute, encode_attribute
from b2l_jax.runtime.files import Location, replacing

ROOT = "/"  # The group that holds the attributes of `idata` itself.
JSON_ATTRS = "b2l_jax_attrs"

# netCDF, HDF5 and xarray act on attributes of other names, or refuse them.
_PLAIN_NAME = re.compile(r"[a-z][A-Za-z0-9_]*")
_ACTED_ON = {"coordinates", "scale_factor", "add_offset", "missing_value", "units", "calendar", "dtype"}
# Readers of netCDF count time in nanoseconds, which span these years only.
_FIRST_TIME, _LAST_TIME = np.datetime64("1678"), np.datetime64("2262")


def write_groups(path: Location, groups: Mapping[str, xr.Dataset], lost: set[str]) -> None:
    """The names of the types that had to be written as text are added to `lost`."""
    tree = xr.DataTree.from_dict({name: _storable(group, lost) for name, group in groups.items()})
    encoding = {node.path: _checksums(node.dataset) for node in tree.subtree}
    # HDF5 crashes the process when a write of its own fails, so it writes to memory only.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
        groups = {node.path[1:] or ROOT: node.to_dataset(inherit=False).load() for node in tree.subtree}
    return {name: _restored(own) for name, own in groups.items() if name != ROOT or own.attrs or own}


def _checksums(group: xr.Dataset) -> dict[Any, dict[str, bool]]:
    """Compress and checksum the arrays, so that damage shows as an error and not as wrong draws."""
    arrays = {name: values for name, values in group.data_vars.items() if values.ndim and values.size}
    return {name: {"zlib": True, "fletcher32": True} for name in arrays if arrays[name].dtype.kind in "biuf"}


def _storable(group: xr.Dataset, lost: set[str]) -> xr.Dataset:
    variables = {}
    for name, variable in group.variables.items():
        values = variable.values
        if _needs_text(values):
            if name != "transition":  # The panel holds these labels as they were.
                lost.update(type(value).__name__ for value in values.flat if not isinstance(value, str))
            values = np.array(list(map(str, values.flat)), str).reshape(values.shape)
        variables[name] = xr.Variable(variable.dims, values, _stored_attrs(variable.attrs, lost))
    return xr.Dataset(variables, attrs=_stored_attrs(group.attrs, lost)).set_coords(list(group.coords))


def _needs_text(values: np.ndarray) -> bool:
    if values.dtype.kind == "M":
        return bool(((values < _FIRST_TIME) | (values >= _LAST_TIME)).any())
    return values.dtype.kind == "O"


def _stored_attrs(attrs: Mapping[Any, Any], lost: set[str]) -> dict[str, Any]:
    native = {name: value for name, value in attrs.items() if _is_native(name, value)}
    others = {name: value for name, value in attrs.items() if name not in native}
    return native | ({JSON_ATTRS: json.dumps(encode_attribute(others, lost))} if others else {})


def _is_native(name: Any, value: Any) -> bool:
    """Whether an attribute comes back from netCDF as it went in."""
    if not isinstance(name, str) or not _PLAIN_NAME.fullmatch(name) or name in _ACTED_ON:
        return False
    if isinstance(value, str):
        return value != "" and value.isprintable()
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"


def _restored(group: xr.Dataset) -> xr.Dataset:
    for name, variable in list(group.variables.items()):
        if " since " in str(variable.attrs.get("units", "")):
            # Older files hold waves before 1678 as times. The panel has their labels.
            with suppress(ValueError, OverflowError):
                group[name] = xr.decode_cf(xr.Dataset({name: variable})).variables[name].load()
    group = group.drop_encoding()
    for attrs in (group.attrs, *(variable.attrs for variable in group.variables.values())):
        if JSON_ATTRS in attrs:
            attrs.update(decode_attribute(json.loads(attrs.pop(JSON_ATTRS))))
    return group
