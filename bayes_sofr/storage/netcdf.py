"""A fit's contents in one netCDF-4 file."""

import json
import os
import zlib
from collections.abc import Sequence
from typing import Any

import h5netcdf
import h5py
import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.version import __version__
from bayes_sofr.engines.pymc.variables import Variable
from bayes_sofr.errors import InputError
from bayes_sofr.storage.atomic_writing import replacing
from bayes_sofr.storage.codec import Encoder, decode

FORMAT_VERSION = 4
_FORMAT = "bayes_sofr fit"
_TYPES = {"manifest": "u1", "floats": "<f8", "integers": "<i8"}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(
    path: str | os.PathLike[str], contents: Any, posterior: Sequence[tuple[Variable, Array]]
) -> None:
    """`posterior`, by chain and draw, is a copy for ArviZ and xarray that we never read."""
    encoder = Encoder()
    manifest = json.dumps(encoder.encode(contents), allow_nan=False).encode()
    pools = encoder.pools | {"manifest": [np.frombuffer(manifest, dtype="u1")]}
    with replacing(path) as temporary, h5netcdf.File(temporary, "w") as file:
        file.attrs["format"] = _FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["bayes_sofr_version"] = __version__
        group = file.create_group("fit")
        for name, dtype in _TYPES.items():
            # The closing zero keeps a dimension from being empty, which netCDF reads as unlimited.
            values = np.concatenate([*pools[name], [0]], dtype=dtype, casting="unsafe")
            group.dimensions[f"{name}_position"] = len(values)
            variable = group.create_variable(name, (f"{name}_position",), data=values)
            variable.attrs["crc32"] = np.int64(zlib.crc32(values))
        if posterior:
            _write_posterior(file.create_group("posterior"), posterior)


def _write_posterior(group: Any, posterior: Sequence[tuple[Variable, Array]]) -> None:
    def add_dimension(name: str, labels: Any) -> None:
        labels = np.array(labels)
        group.dimensions[name] = len(labels)
        if labels.dtype.kind in "if":
            group.create_variable(name, (name,), data=labels)
        else:
            texts = np.array([str(label).replace("\0", "") for label in labels], dtype=object)
            group.create_variable(name, (name,), h5py.string_dtype(), data=texts)

    for name, size in zip(("chain", "draw"), posterior[0][1].shape, strict=False):
        add_dimension(name, np.arange(size))
    for variable, values in posterior:
        for dim in variable.dims:
            add_dimension(dim, variable.labels)
        data = values if variable.dims else values[..., 0]
        group.create_variable(variable.name, ("chain", "draw", *variable.dims), data=data)


def read(path: str | os.PathLike[str]) -> Any:
    path = os.path.expanduser(path)
    try:
        with open(path, "rb") as stream:
            signature = stream.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    if signature != _HDF5_SIGNATURE:
        raise _foreign(path)
    try:
        with h5netcdf.File(path, "r", phony_dims="sort") as file:
            if str(file.attrs.get("format")) != _FORMAT:
                raise _foreign(path)
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer bayes_sofr; this one "
                    f"reads up to version {FORMAT_VERSION}. Upgrade bayes_sofr."
                )
            pools = {name: np.asarray(file["fit"][name][:], _TYPES[name]) for name in _TYPES}
            for name, values in pools.items():
                if zlib.crc32(values) != file["fit"][name].attrs["crc32"]:
                    raise ValueError("wrong checksum")
        return decode(json.loads(pools["manifest"][:-1].tobytes()), pools, version)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many types of error
        raise damaged(path) from error


def damaged(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path} is truncated or damaged. Copy it again, or fit the model again.")


def _foreign(path: str) -> InputError:
    return InputError(f"{path} is not a fit saved by bayes_sofr. Give a file from fit.save().")
