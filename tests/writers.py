"""Instruments' files, written from the formats' descriptions."""

import itertools
import struct

import numpy as np


def _letter(number, positive, negative):
    digits = str(abs(number))
    return (positive if number >= 0 else negative)[int(digits[0])] + digits[1:]


def _squeezed(number):
    return _letter(number, "@ABCDEFGHI", " abcdefghi")


def _jcamp_line(values, form):
    if form == "affn":
        return "".join(f" {value:.7E}" for value in values)
    if form == "pac":
        return "".join(f"{value:+d}" for value in values)
    if form == "sqz":
        return "".join(map(_squeezed, values))
    steps = [_letter(step, "%JKLMNOPQR", " jklmnopqr") for step in np.diff(values)]
    if form == "difdup":
        runs = [(step, len(list(run))) for step, run in itertools.groupby(steps)]
        steps = [step + _letter(count, " STUVWXYZs", "") * (count > 1) for step, count in runs]
    return _squeezed(values[0]) + "".join(steps)


def jcamp(grid, values, form="difdup", factor=1e-6, units=("NANOMETERS", "ABSORBANCE")):
    integers, checks = np.round(values / factor).astype(int), form.startswith("dif")
    lines = [
        f"{grid[j]:.3f}{_jcamp_line(integers[j : j + 12 + checks], form)}"
        for j in range(0, len(grid) - checks, 12)
    ] + [f"{grid[-1]:.3f}{_squeezed(integers[-1])}"] * checks
    if form == "pairs":
        lines = [f"{x}, {y}" for x, y in zip(grid, integers, strict=True)]
    header = {
        "TITLE": "made up $$ a comment",
        "JCAMP-DX": 4.24,
        "XUNITS": units[0],
        "YUNITS": units[1],
        "YFACTOR": factor,
        "FIRSTX": grid[0],
        "LASTX": grid[-1],
        "FIRSTY": values[0],
        "NPOINTS": len(grid),
        "XYDATA": "(XY..XY)" if form == "pairs" else "(X++(Y..Y))",
    }
    return "\r\n".join([*(f"##{k}={x}" for k, x in header.items()), *lines, "##END="]).encode()


def spc(grid, values, form="float"):
    """`values` has a row for each spectrum, and lies within 2 ** 3 of zero."""
    order, exponent = ">" if form == "big" else "<", 3 if form in ("int", "short", "old") else -128
    flags = {"short": 0x01, "listed": 0x80, "own": 0xC0}.get(form, 0) | 0x04 * (len(values) > 1)
    if form == "old":
        raw = struct.pack("<BBhfffBB", flags, 0x4D, 3, len(grid), grid[0], grid[-1], 3, 2)
        raw = raw.ljust(224, b"\0")
    else:
        version, points = 0x4B + (form == "big"), len(grid) * (form != "own")
        sizes = points, grid[0], grid[-1], len(values)
        raw = struct.pack(f"{order}BBBbIddIBB", flags, version, 0, exponent, *sizes, 3, 2)
        raw = raw.ljust(512, b"\0") + grid.astype("<f4").tobytes() * (form == "listed")
    for row in values:
        # A lone spectrum's own exponent means nothing.
        raw += struct.pack(f"{order}xb14xI12x", exponent * (len(values) > 1), len(grid))
        raw += grid.astype("<f4").tobytes() * (form == "own")
        if form == "old":
            raw += b"".join(struct.pack("<hH", *divmod(int(y * 2**29), 2**16)) for y in row)
        else:
            scale, dtype = {"int": (2**29, "i4"), "short": (2**13, "i2")}.get(form, (1, "f4"))
            raw += (row * scale).astype(order + dtype).tobytes()
    return raw


def opus(grid, values):
    """The absorbance, and the sample's single channel before and after it."""

    def status(y):
        floats = {"FXV": grid[0], "LXV": grid[-1], "CSF": 1, "MNY": y.min(), "MXY": y.max()}
        raw = b"".join(struct.pack("<4shhd", k.encode(), 1, 4, x) for k, x in floats.items())
        raw += struct.pack("<4shhi", b"NPT", 0, 2, len(y))
        return raw + struct.pack("<4shh4s", b"DXU", 3, 2, b"WN") + b"END".ljust(8, b"\0")

    blocks = []
    for kind, y in ((0x040B, 2 + values), (0x100F, values), (0x0407, 10**-values)):
        y = y.astype("<f4")
        blocks += [(kind, y.tobytes()), (kind + 0x10, status(y))]
    directory, start = b"", 24 + 12 * 10
    for kind, raw in blocks:
        directory += struct.pack("<3i", kind, len(raw) // 4, start)
        start += len(raw)
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, 10, len(blocks))
    return header + directory.ljust(120, b"\0") + b"".join(raw for _, raw in blocks)


def r_object(value, **attributes):
    """One object in R's XDR serialisation."""
    if value is None:
        return struct.pack(">i", 254)
    if isinstance(value, dict):
        kind, cells, attributes = 19, list(value.values()), {"names": list(value)} | attributes
        cells = [r_object(x) for x in cells]
    elif isinstance(value, bytes):
        return value
    elif isinstance(value, tuple):
        kind, cells = 19, [r_object(x) for x in value]
    elif isinstance(value, list):
        kind, cells = 16, [r_text(x) for x in value]
    else:
        kind, code = {"b": (10, ">i"), "i": (13, ">i"), "f": (14, ">d")}[value.dtype.kind]
        cells = [struct.pack(code, x) for x in value.ravel("F").tolist()]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    tail = _r_pairs(attributes) if attributes else b""
    return struct.pack(">2i", flags, len(cells)) + b"".join(cells) + tail


def r_text(text):
    if text is None:
        return struct.pack(">2i", 9, -1)
    return struct.pack(">2i", 0x8009, len(text.encode())) + text.encode()


def _r_pairs(items):
    pairs = (struct.pack(">2i", 0x402, 1) + r_text(key) + r_object(x) for key, x in items.items())
    return b"".join(pairs) + r_object(None)


def r_frame(grid, values, y):
    """As the package pls keeps spectra: a matrix in one column. `batch` is a factor with a gap."""
    names = None, [f"{point:g} nm" for point in grid]
    matrix = r_object(values, dim=np.array(values.shape), dimnames=names, **{"class": ["AsIs"]})
    codes = np.array([-(2**31), *np.arange(1, len(y)) % 2 + 1])
    columns = {"y": y, "batch": r_object(codes, levels=["früh", "spät"], **{"class": ["factor"]})}
    rows = np.array([-(2**31), -len(y)])
    return r_object(columns | {"nir": matrix}, **{"row.names": rows, "class": ["data.frame"]})


def r_workspace(**objects):
    return b"RDX2\nX\n" + struct.pack(">3i", 2, 0x40300, 0x20300) + _r_pairs(objects)
