"""Instruments' files in dialects drawn at random, written from the formats' descriptions."""

import itertools
import struct

import h5py
import numpy as np

from tests import writers

R_NA = -(2**31)
JCAMP_FORMS = ["affn", "pac", "sqz", "sqzdup", "dif", "difdup", "pairs"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def jcamp_text(header, lines):
    records = {"TITLE": "made up", "JCAMP-DX": "4.24"} | header
    return "\n".join([*(f"##{k}={x}" for k, x in records.items()), *lines, "##END=\n"])


def _letters(numbers, positive, negative, with_repeats):
    tokens = [
        (positive if x >= 0 else negative)[int(str(abs(x))[0])] + str(abs(x))[1:] for x in numbers
    ]
    if not with_repeats:
        return "".join(tokens)
    runs = [(token, len(list(run))) for token, run in itertools.groupby(tokens)]
    return "".join(x + _letters([n], " STUVWXYZs", "", False) * (n > 1) for x, n in runs)


def _compressed(integers, form):
    if form == "pac":
        return "".join(f"{x:+d}" for x in integers)
    if form.startswith("sqz"):
        return _letters(integers, "@ABCDEFGHI", " abcdefghi", "dup" in form)
    steps = _letters(np.diff(integers), "%JKLMNOPQR", " jklmnopqr", "dup" in form)
    return _compressed(integers[:1], "sqz") + steps


def random_jcamp(rng, form):
    """A file, with its grid and values. Each line's x is rounded or cut off, perhaps coarsely."""
    n_points = int(rng.integers(8, 60))
    grid = pick(rng, [400, 1100.25, -3.5]) + pick(rng, [2, 0.25, -1.875]) * np.arange(n_points)
    integers = rng.integers(-(10 ** rng.integers(1, 7)), 10**5, n_points)
    integers[2:7] = integers[2] + pick(rng, [0, 3]) * np.arange(5)  # runs, for the repeats
    y_factor = pick(rng, [1, 1e-3, 2.5e-7, 40])
    x_factor = pick(rng, [1, 0.125, 2])
    mark = pick(rng, ".,")
    letter = pick(rng, "EeDd")

    def spell(number, pattern):
        return format(number, pattern).replace(".", mark).replace("E", letter)

    styles = [".9f", ".9E"]
    if form == "pairs":
        inner = pick(rng, [", ", " ", "\t", ","])
        pairs = [
            spell(x / x_factor, pick(rng, styles)) + inner + spell(y, ".1f")
            for x, y in zip(grid, integers, strict=True)
        ]
        width, outer = pick(rng, [1, 3]), pick(rng, ["; ", " "])
        lines = [outer.join(pairs[j : j + width]) for j in range(0, n_points, width)]
    else:
        width, has_check = int(rng.integers(3, 12)), form.startswith("dif")
        decimals, rounding = int(rng.integers(4)), pick(rng, [np.round, np.trunc, np.floor])
        x = rounding(grid / x_factor * 10**decimals) / 10**decimals
        separator, style = pick(rng, [" ", ", ", "\t"]), pick(rng, [*styles, ".0f"])
        lines = []
        for j in [*range(0, n_points - has_check, width), *[n_points - 1] * has_check]:
            part = integers[j : j + width + has_check]
            plain = "".join(separator + spell(y, style) for y in part)
            values = plain if form == "affn" else _compressed(part, form)
            lines.append(spell(x[j], f".{decimals}f") + values)
    numbers = {"FIRSTX": grid[0], "LASTX": grid[-1], "XFACTOR": x_factor, "YFACTOR": y_factor}
    numbers["FIRSTY"] = integers[0] * y_factor
    header = {label: spell(number, pick(rng, styles)) for label, number in numbers.items()}
    header["NPOINTS"] = n_points
    header |= {"XYPOINTS": "(XY..XY)"} if form == "pairs" else {"XYDATA": "(X++(Y..Y))"}
    text = jcamp_text(header, lines).replace("\n", pick(rng, ["\n", "\r\n", "\r"]))
    return text.encode(pick(rng, ["ascii", "utf-8-sig", "utf-16"])), grid, integers * y_factor


def spc_with_directory(grid, values, stored_order, stale=(), byte_order="<"):
    """The spectra lie in `stored_order`, after old copies of those in `stale`."""

    def subfile(number, row):
        head = struct.pack(f"{byte_order}xbH12xI12x", -128, number, len(grid))
        return head + np.r_[grid, row].astype(f"{byte_order}f4").tobytes()

    body = b"".join(subfile(j, -values[j]) for j in stale)
    entries = {}
    for j in stored_order:
        stored = subfile(j, values[j])
        entries[j] = struct.pack(f"{byte_order}IIf", 512 + len(body), len(stored), j)
        body += stored
    version = 0x4B + (byte_order == ">")
    sizes = 512 + len(body), grid[0], grid[-1], len(values)
    head = struct.pack(f"{byte_order}BBBbIddIBB", 0xC4, version, 0, -128, *sizes, 3, 2)
    return head.ljust(512, b"\0") + body + b"".join(entries[j] for j in sorted(entries))


def random_opus(rng, grid, values):
    """One result, as floats or integers with a factor, among other blocks in any order."""

    def block_pair(kind, y):
        is_integer, factor = pick(rng, [(False, 1), (False, 0.25), (True, 2**-24)])
        stored = (y / factor).astype("<i4" if is_integer else "<f4")
        y = stored * float(factor)
        floats = {"FXV": grid[0], "LXV": grid[-1], "CSF": factor, "MNY": y.min(), "MXY": y.max()}
        status = b"".join(struct.pack("<4shhd", k.encode(), 1, 4, x) for k, x in floats.items())
        status += struct.pack("<4shhi4shhi", b"NPT", 0, 2, len(y), b"DPF", 0, 2, 1 + is_integer)
        padding = bytes(4 * int(rng.integers(3)))
        return [(kind, stored.tobytes() + padding), (kind + 0x10, status + b"END".ljust(8, b"\0"))]

    # Absorbance, transmittance, Kubelka-Munk, Raman, reflectance, or the sample's single channel.
    result = pick(rng, [0x100F, 0x140F, 0x180F, 0x280F, 0x300F, 0x0407])
    blocks = block_pair(result, values)
    for kind in {0x040B, 0x0407, 0x0807, 0x0C07} - {result}:
        blocks += block_pair(kind, values + 2) * int(rng.integers(2))
    blocks = [blocks[j] for j in rng.permutation(len(blocks))]
    starts = 144 + np.cumsum([0, *(len(raw) for _, raw in blocks)])
    entries = [struct.pack("<3i", k, len(raw) // 4, starts[j]) for j, (k, raw) in enumerate(blocks)]
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, 10, len(blocks))
    return header + b"".join(entries).ljust(120, b"\0") + b"".join(raw for _, raw in blocks)


def matlab_73(path, variables):
    """A dict is a struct, and a list a cell array of strings."""

    def write(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for key, field in value.items():
                write(item, key, field)
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [write(cells, str(len(cells)), text).ref for text in value]
            item = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype)
            item.attrs["MATLAB_class"] = np.bytes_("cell")
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[ord(x)] for x in value], "u2"))
            item.attrs["MATLAB_class"] = np.bytes_("char")
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path.read_bytes()


def r_classed(value, *classes, **attributes):
    return writers.r_object(value, **attributes, **{"class": list(classes)})


def r_factor(codes, levels, *classes):
    """Codes count from 0, and -1 is NA."""
    codes = np.where(np.array(codes) < 0, R_NA, np.array(codes) + 1)
    return r_classed(codes, *classes, "factor", levels=levels)


def r_matrix(values, row_names=None):
    names = {"dimnames": (row_names, None)} if row_names else {}
    return writers.r_object(values, dim=np.array(values.shape), **names)


def r_data_frame(n_rows, row_names=None, **columns):
    return r_classed(columns, "data.frame", **{"row.names": row_names or np.array([R_NA, -n_rows])})


def r_sequence(first, last):
    """`first:last`, which R stores as its length, start and step."""
    symbols = [struct.pack(">i", 1) + writers.r_text(x) for x in ("compact_intseq", "base")]
    items = [*symbols, writers.r_object(np.array([13]))]
    kind = b"".join(struct.pack(">i", 2) + item for item in items) + writers.r_object(None)
    state = np.array([abs(last - first) + 1, first, np.sign(last - first)], float)
    return struct.pack(">i", 238) + kind + writers.r_object(state) + writers.r_object(None)
