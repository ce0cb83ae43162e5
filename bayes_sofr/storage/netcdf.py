"""Writing the contents of a saved fit to one netCDF-4 file, and reading them back."""

import io
import json
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import h5netcdf
import h5py
import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.interrupts import interrupts_deferred, interrupts_enforced
from bayes_sofr.base.messages import Message
from bayes_sofr.base.types import FilePath
from bayes_sofr.base.version import __version__
from bayes_sofr.engines.pymc.variables import Variable
from bayes_sofr.errors import InputError
from bayes_sofr.storage.atomic_writing import write_atomically
from bayes_sofr.storage.codec import Encoder, decode

FORMAT_VERSION = 5
_FORMAT = "bayes_sofr fit"
# The variables of the group "fit". The manifest is the JSON, as bytes.
_DTYPES = {"manifest": "u1", "floats": "<f8", "integers": "<i8"}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(
    path: FilePath, contents: Mapping[str, object], posterior: Sequence[tuple[Variable, Array]]
) -> None:
    """Encode `contents` and write them to a netCDF file, with a checksum for each variable.

    `posterior` pairs each variable with its draws, of shape (chains, draws, size). It may be empty.
    It is a copy for ArviZ and xarray, which `read` ignores.
    """
    write_atomically(path, lambda: _file_image(contents, posterior))


def _file_image(
    contents: Mapping[str, object], posterior: Sequence[tuple[Variable, Array]]
) -> memoryview:
    """Return the bytes of the netCDF file.

    It is built in memory, because HDF5 crashes the process after a failed write to a full disk.
    """
    encoder = Encoder()
    manifest = json.dumps(encoder.encode(contents), allow_nan=False).encode()
    pools = encoder.pools | {"manifest": [np.frombuffer(manifest, dtype="u1")]}
    image = io.BytesIO()
    # HDF5 writes to the image through Python, and an interrupt would be a failed write too.
    with interrupts_deferred():
        _write_groups(image, pools, posterior)
    return image.getbuffer()


def _write_groups(
    image: io.BytesIO,
    pools: Mapping[str, Sequence[Array]],
    posterior: Sequence[tuple[Variable, Array]],
) -> None:
    """Write the attributes, the pools of arrays and any draws to an empty file in memory."""
    with h5netcdf.File(image, "w") as file:
        file.attrs["format"] = _FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["bayes_sofr_version"] = __version__
        group = file.create_group("fit")
        for name, dtype in _DTYPES.items():
            # The closing zero keeps a dimension from being empty, which netCDF reads as unlimited.
            values = np.concatenate([*pools[name], [0]], dtype=dtype, casting="unsafe")
            group.dimensions[f"{name}_position"] = len(values)
            variable = group.create_variable(name, (f"{name}_position",), data=values)
            variable.attrs["crc32"] = np.int64(zlib.crc32(values))
        if posterior:
            _write_posterior(file.create_group("posterior"), posterior)


def _write_posterior(group: h5netcdf.Group, posterior: Sequence[tuple[Variable, Array]]) -> None:
    """Write each variable's draws, (chains, draws, size), to the group with labelled dimensions."""
    _, first_draws = posterior[0]
    _add_dimension(group, "chain", np.arange(first_draws.shape[0]))
    _add_dimension(group, "draw", np.arange(first_draws.shape[1]))
    for variable, values in posterior:
        for dim in variable.dims:
            _add_dimension(group, dim, np.array(variable.labels))
        data = values if variable.dims else values[..., 0]
        group.create_variable(variable.name, ("chain", "draw", *variable.dims), data=data)


def _add_dimension(group: h5netcdf.Group, name: str, labels: Array) -> None:
    """Add a dimension and its coordinates to the group. Labels other than numbers become text."""
    group.dimensions[name] = len(labels)
    if labels.dtype.kind in "if":
        group.create_variable(name, (name,), data=labels)
    else:
        texts = np.array([str(label).replace("\0", "") for label in labels], dtype=object)
        group.create_variable(name, (name,), h5py.string_dtype(), data=texts)


def read(path: FilePath) -> Any:
    """Return the contents that `write` stored, with their records migrated to the present format.

    Raise an `InputError` if the file is missing, damaged, too new, or not a saved fit.
    """
    path = os.path.expanduser(path)
    _check_is_hdf5(path)
    try:
        with interrupts_enforced(), h5netcdf.File(path, "r", phony_dims="sort") as file:
            version = _check_format_version(file, path)
            pools = {name: _read_verified(file["fit"], name) for name in _DTYPES}
        manifest = json.loads(pools["manifest"][:-1].tobytes())
        return decode(manifest, pools, version)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many types of error
        raise damaged_file_error(path) from error


def _check_is_hdf5(path: str) -> None:
    """Raise if the file cannot be opened, or does not begin as every netCDF-4 file does."""
    try:
        with open(path, "rb") as stream:
            signature = stream.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    if signature != _HDF5_SIGNATURE:
        raise _not_a_fit_error(path)


def _check_format_version(file: h5netcdf.File, path: str) -> int:
    """Return the file's format version, or raise if it is too new or the file is not a fit."""
    if str(file.attrs.get("format")) != _FORMAT:
        raise _not_a_fit_error(path)
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer bayes_sofr; this one "
            f"reads up to version {FORMAT_VERSION}. Upgrade bayes_sofr."
        )
    return version


def _read_verified(group: h5netcdf.Group, name: str) -> Array:
    """Return the values of a variable, or raise a `ValueError` if its checksum is wrong."""
    values = np.asarray(group[name][:], _DTYPES[name])
    if zlib.crc32(values.data) != group[name].attrs["crc32"]:
        raise ValueError("wrong checksum")
    return values


def damaged_file_error(path: FilePath) -> InputError:
    """Return the error for a saved fit that is truncated or corrupt."""
    return InputError(f"{path} is truncated or damaged. Copy it again, or fit the model again.")


def _not_a_fit_error(path: str) -> InputError:
    """Return the error for a file that this package did not save."""
    remedy = Message("Give a file from fit.save().", "Give the fit.nc that bayes-sofr fit wrote.")
    return InputError(f"{path} is not a fit saved by bayes_sofr. " + remedy)
