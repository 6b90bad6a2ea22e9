"""Rumoca, run on a copy of the sources that is changed where Rumoca would misread them."""

import bisect
import functools
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import rumoca

from kpcosim.errors import InputError
from kpcosim.textfiles import read_text
from kpcosim.toolchain.embedded.complaints import explained
from kpcosim.toolchain.embedded.flat import Json, file_id, read_flat
from kpcosim.toolchain.embedded.statements import Edit, Statement, edited, statements
from kpcosim.toolchain.embedded.syntax import FlatModel, Place, refusal
from kpcosim.toolchain.embedded.wiring import Connect, Wiring
from kpcosim.toolchain.source import ModelicaSource, top_level_name

_LARGEST_FILE = 64 << 20
_WRAPPER = "KpcosimUncounted"
_LITERAL_CONNECTS = "Write it with plain numbers as subscripts, outside any 'if'."


def flatten(source: ModelicaSource) -> FlatModel:
    files = source.files()
    texts = {name: read_text(file, _LARGEST_FILE) for name, file in files.items()}
    mended: dict[str, list[Edit]] = defaultdict(list)
    wiring, probed = Wiring(), {}
    for name, text in texts.items():
        connects, line = [], _line_finder(text)
        for statement in statements(text):
            if statement.keyword == "assert":
                mended[name] += _unconditional(statement)
            elif len(statement.arguments) == 2:
                place = Place(str(files[name]), line(statement.start))
                connects.append(Connect(name, place, statement))
        probed[name] = [*mended[name], *wiring.probes(connects, text)]

    model = wiring.read_probes(_load_probed(source, texts, probed, wiring.connects))
    if wiring.miswired(model):
        for connect in wiring.connects:
            mended[connect.file] += connect.literal_edits()
        model = wiring.shaped(_load(source, texts, mended))
        if wrong := wiring.miswired(model):
            raise refusal("this connect, which its front end miswires", wrong, _LITERAL_CONNECTS)
    return model


def _load_probed(
    source: ModelicaSource,
    texts: Mapping[str, str],
    edits: Mapping[str, Sequence[Edit]],
    connects: Sequence[Connect],
) -> FlatModel:
    """If Rumoca stumbles, then again without the connects that it may have misread."""
    try:
        return _load(source, texts, edits)
    except InputError as error:
        doubtful = [connect for connect in connects if not connect.is_plain]
        if not doubtful or error.__cause__ is None:
            raise
    fewer = {name: list(changes) for name, changes in edits.items()}
    for connect in doubtful:
        fewer[connect.file].append((connect.statement.start, connect.statement.end, ""))
    return _load(source, texts, fewer)


def _unconditional(statement: Statement) -> Iterator[Edit]:
    """Rumoca drops an assert that stands in an `if`."""
    if statement.conditions:
        holds, *rest = (" ".join(words) for words in statement.arguments)
        arguments = ", ".join([f"if {statement.guard} then {holds} else true", *rest])
        yield statement.hoisted(f"assert({arguments})")
        yield statement.start, statement.end, ""


def _load(
    source: ModelicaSource, texts: Mapping[str, str], edits: Mapping[str, Sequence[Edit]]
) -> FlatModel:
    files = source.files()
    copies = {name: edited(text, edits.get(name, ())).encode() for name, text in texts.items()}
    whole = Place(str(source.path), 0)
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        folder = Path(scratch).resolve()
        for name, content in copies.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        names = {file_id(str(folder / name)): name for name in files}
        roots = [folder / root.name for root in source.roots()]
        try:
            data = _flat_data(roots, source.model, folder / _WRAPPER)
        except BaseException as error:
            # A panic in Rust is no Exception.
            if not isinstance(error, rumoca.RumocaError) and "Panic" not in type(error).__name__:
                raise
            own = {
                str(files[name]): texts[name] for name in files if name.startswith(roots[0].name)
            }
            raise explained(error, own, whole) from error

    finder = functools.cache(lambda name: _line_finder(copies[name].decode("latin-1")))

    def locate(file: int, offset: int) -> Place | None:
        name = names.get(file)
        return None if name is None else Place(str(files[name]), finder(name)(offset))

    return read_flat(data, source.model, locate, whole)


def _flat_data(roots: list[Path], model: str, spare: Path) -> Json:
    main = roots[0] / "package.mo" if roots[0].is_dir() else roots[0]
    # Rumoca opens only the libraries whose names stand in the file that it is given.
    mention = f"\n// {' '.join(map(top_level_name, roots))}\n".encode()
    main.write_bytes(main.read_bytes() + mention)
    try:
        session = rumoca.Session(roots=[str(root) for root in roots if root != main])
        return session.load(main, model=model).to_dict("flat")
    except rumoca.RumocaError as error:
        if "unbalanced model" not in str(error):
            raise
    # Rumoca does not count a partial model's equations. Its own miswiring may be the cause, and
    # otherwise our count says which variable lacks one.
    spare.mkdir()
    wrapper = spare / f"{_WRAPPER}.mo"
    text = f"partial model {_WRAPPER} extends {model}; end {_WRAPPER};"
    wrapper.write_bytes(text.encode() + mention)
    session = rumoca.Session(roots=list(map(str, roots)))
    return session.load(wrapper, model=_WRAPPER).to_dict("flat") | {"is_partial": False}


def _line_finder(text: str) -> "functools.partial[int]":
    starts = [0, *(found.end() for found in re.finditer("\n", text))]
    return functools.partial(bisect.bisect_right, starts)
