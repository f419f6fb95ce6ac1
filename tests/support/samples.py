"""Two draws of three users, and ways to save them as other programs do."""

import h5py
import numpy as np
import scipy.io

DOWN = np.array([[1.25e-5, 3.1e-6, 7.5e-6], [2.25e-5, 4.1e-6, 9e-7]])
UP = np.array([[2.5e-5, 4.75e-6, 1.125e-5], [1.5e-5, 1.75e-6, 3e-6]])
GAINS = {"downlink": DOWN, "uplink": UP}
NAMES = ["Zoë", "far node", "René"]
ROWS = [[n + 1, NAMES[k], float(DOWN[n, k]), float(UP[n, k])] for n, k in np.ndindex(2, 3)]
HEADER = "draw,user,downlink,uplink"
CLEAN = "".join(f"{line}\n" for line in [HEADER, *(",".join(map(str, row)) for row in ROWS)])


def written(tmp_path, content, name="channels.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_gains(found, down=DOWN, up=UP, rtol=0):
    for link, expected in (("downlink", down), ("uplink", up)):
        np.testing.assert_allclose(found.fields[link], expected, rtol=rtol, strict=True)


def _v73_node(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _v73_node(node, field, item)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
    elif (array := np.atleast_2d(value).T).dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in array.dtype.names:
            del _v73_node(node, field, array[field].T).attrs["MATLAB_class"]
    elif array.dtype == object:
        node, kind = group.create_dataset(name, array.shape, h5py.ref_dtype), "cell"
        entries = group.file.require_group("#refs#")
        for index, item in np.ndenumerate(array):
            node[index] = _v73_node(entries, str(len(entries)), item).ref
    else:
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        node, kind = group.create_dataset(name, data=array, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _nested(variables):
    nested = {}
    for name, value in variables.items():
        *struct, field = name.split(".")
        (nested.setdefault(struct[0], {}) if struct else nested)[field] = value
    return nested


def save_v73(path, variables):
    """The layout that MATLAB writes: a 512-byte preamble, reversed axes, groups for structs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in _nested(variables).items():
            _v73_node(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v5(path, variables):
    scipy.io.savemat(path, _nested(variables))


def save_v7(path, variables):
    scipy.io.savemat(path, _nested(variables), do_compression=True)


def save_npz(path, variables):
    np.savez(path, **variables)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name.replace(".", "/")] = value


def cell(*entries):
    """A 1 × n cell array."""
    array = np.empty(len(entries), object)
    for n, entry in enumerate(entries):
        array[n] = entry
    return array


def structs(**fields):
    """A 1 × n struct array, from the n values of each field."""
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, entries in fields.items():
        array[name] = cell(*entries)
    return array
