"""The files of a sweep, each as it was when the sweep first needed it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from kpcosim.errors import InputError
from kpcosim.host.cache import digest
from kpcosim.host.surroundings import fingerprint, state_of
from kpcosim.studies.sweep.jobs import state_file


class Snapshot:
    """Each file is read once, so that an edit during the sweep does not change the sweep.

    Which files the user's code reads shows only as it runs. A worker tells what it has read, and
    where that differs from the snapshot, the snapshot's is `sent` and the case is run again.
    """

    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}
        self.sent: dict[str, str] = {}
        """The fingerprints, by key, of what each worker must see as it is here."""

        self._attached: dict[Path, str] = {}
        self._fingerprints: dict[str, str] = {}

    def attach(self, path: Path) -> str:
        """A file that needs no other beside it. Returns its path in the contents."""
        if path not in self._attached:
            try:
                data = path.read_bytes()
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
            self._attached[path] = self.add(data, path.name)
        return self._attached[path]

    def add(self, data: bytes, name: str) -> str:
        path = f"{digest([data])[:32]}/{name}"
        self.contents[path] = data
        return path

    def fingerprint(self, key: str) -> str:
        if key not in self._fingerprints:
            state = state_of(key)
            self._fingerprints[key] = fingerprint(state)
            self.contents[state_file(self._fingerprints[key])] = state
        return self._fingerprints[key]

    def differences(self, reads: Mapping[str, str]) -> list[str]:
        """The keys that a case has seen otherwise than they are here."""
        return [key for key, seen in reads.items() if seen != self.fingerprint(key)]

    def send(self, keys: Iterable[str]) -> None:
        # A new dictionary, since batches that are on their way hold the old one.
        self.sent = self.sent | {key: self.fingerprint(key) for key in keys}
