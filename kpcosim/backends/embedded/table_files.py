"""The files of the standard library's tables. They are read at the build, into the FMU."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import numpy.typing as npt

from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError

_LARGEST_FILE = 64 << 20
_HEADER = re.compile(r"^\s*(?:double|float)\s+([^\s(]+)\s*\(\s*(\d+)[\s,]+(\d+)\s*\)", re.MULTILINE)
_SEPARATORS = re.compile(r"[\s,;]+")


@dataclass
class TableFiles:
    folder: Path  # of the model
    names: list[str] = field(default_factory=list)  # of the files read, as the model gives them

    def find(self, name: str) -> Path:
        """Beside the model, or else from the working folder."""
        return self.folder / name if (self.folder / name).is_file() else Path(name)

    def read(self, file: str, table: str, delimiter: str, header: int) -> npt.NDArray[np.float64]:
        """The delimiter and the number of header lines are those of a CSV file."""
        path = self.find(file)
        if not path.is_file():
            raise InputError(f"the table's file '{file}' is neither beside the model nor here.")
        self.names.append(file)
        try:
            if path.suffix.lower() == ".mat":
                return _matlab(path, table)
            text = read_text(path, _LARGEST_FILE)
            if path.suffix.lower() == ".csv":
                return np.loadtxt(text.splitlines()[header:], delimiter=delimiter, ndmin=2)
            return _text(text, table)
        except KeyError:
            raise InputError(f"{path} holds no table '{table}'.") from None
        except (ValueError, TypeError, NotImplementedError, OSError) as error:
            raise InputError(f"the table '{table}' in {path} cannot be read: {error}") from error


def _matlab(path: Path, table: str) -> npt.NDArray[np.float64]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    name, *members = table.split(".")
    try:
        value = loadmat(str(path), variable_names=[name])[name]
    except MatReadError as error:
        raise ValueError(error) from error
    for member in members:
        value = value[member].item()
    if value.ndim != 2 or value.dtype.kind not in "fiu":
        raise ValueError("it is no matrix of real numbers")
    return np.array(value, float)


def _text(text: str, table: str) -> npt.NDArray[np.float64]:
    """Of the library's text format, where `double name(rows, columns)` heads each table."""
    _, *parts = _HEADER.split(re.sub("#.*", "", text))
    names = parts[::4]
    if table not in names:
        raise KeyError(table)
    first = 4 * names.index(table)
    _, rows, columns, body = parts[first : first + 4]
    numbers = [float(word) for word in _SEPARATORS.split(body) if word]
    if len(numbers) != int(rows) * int(columns):
        raise ValueError(f"it has {len(numbers)} numbers for {rows} rows and {columns} columns")
    return np.reshape(numbers, (int(rows), int(columns)))
