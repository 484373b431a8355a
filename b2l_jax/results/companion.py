"""A fit's ArviZ data: a copy of its record, which users and `gof` may add to."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from b2l_jax.errors import B2LWarning

Groups = Mapping[str, xr.Dataset]
# What a fit's summary and findings rest on. A saved fit holds these as they were made.
RECORDED = ("posterior", "sample_stats", "observed_data", "diagnostics")


class Companion:
    """The data are made on first use, as ArviZ is slow to import. Until then, added groups wait here."""

    def __init__(self) -> None:
        self._data: Any = None
        self._waiting: dict[str, xr.Dataset] = {}

    def data(self, record: Groups) -> Any:
        if self._data is None:
            import arviz

            groups: dict[str, Any] = {
                name: group.copy(deep=True) for name, group in self.beside(record).items()
            }
            is_old = arviz.__version__.startswith("0.")
            self._data = arviz.InferenceData(**groups) if is_old else xr.DataTree.from_dict(groups)
        return self._data

    def add(self, name: str, group: xr.Dataset) -> None:
        if self._data is None:
            self._waiting[name] = group
        elif isinstance(self._data, xr.DataTree):
            self._data[name] = xr.DataTree(group)
        else:
            self._data.extend(type(self._data)(**{name: group}), join="right")

    def beside(self, record: Groups) -> dict[str, xr.Dataset]:
        """The record with all that was added. A change to the record's own numbers is left out, aloud."""
        if self._data is None:
            return {**record, **self._waiting}
        groups = {name: self._data[name] for name in self._data}
        groups = {
            name: own.to_dataset() if isinstance(own, xr.DataTree) else own for name, own in groups.items()
        }
        for name in RECORDED:
            if name in groups and all(_holds(groups[name], values) for values in record[name].values()):
                groups[name] = groups[name].assign_attrs(record[name].attrs)
                continue
            warnings.warn(
                f"fit.idata's group {name!r} was changed, and no longer agrees with the fit's diagnostics. "
                "The "
                f"fit's own is saved under that name, and yours as 'changed_{name}'.",
                B2LWarning,
                stacklevel=3,
            )
            groups |= {name: record[name]} | ({f"changed_{name}": groups[name]} if name in groups else {})
        return groups


def _holds(group: xr.Dataset, values: xr.DataArray) -> bool:
    return values.name in group and group[values.name].variable.equals(values.variable)
