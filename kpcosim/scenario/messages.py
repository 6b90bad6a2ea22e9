"""Pydantic's findings, said as the key and what to write."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from kpcosim.base.keys import Table, shown
from kpcosim.errors import suggestion
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.schema import ScenarioFile

_WANTED = {
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "list_type": "a list, or for tables [[{key}]] with double brackets",
    "dict_type": "a table, [{key}]",
    "model_type": "a table, [{key}]",
}


def problems(error: ValidationError, document: dict[str, Any]) -> list[str]:
    """One line for each problem. A misspelt key comes first, as it explains a missing one."""
    found = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    return [f"{_key(detail['loc'])}: {_problem(detail, document)}" for detail in found]


def _key(location: Sequence[int | str]) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")


def _problem(detail: ErrorDetails, document: dict[str, Any]) -> str:
    kind = detail["type"]
    location = detail["loc"]
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "extra_forbidden":
        return _unknown(location, document)
    if kind == "missing":
        if len(location) == 1:
            return f"is missing. Add a [{location[0]}] table."
        return f"is missing. Add '{location[-1]} = ...' to [{_key(location[:-1])}]."
    if kind == "literal_error":
        return f"is {shown(detail['input'])}. Write {detail['ctx']['expected']}."
    wanted = _WANTED.get(kind, detail["msg"]).replace("{key}", _key(location))
    return f"is {shown(detail['input'])}. Write {wanted}."


def _unknown(location: Sequence[int | str], document: dict[str, Any]) -> str:
    name = str(location[-1])
    known = _keys_at(location[:-1], document)
    if _controller_at(location[:-1], document):
        kinds = [f'"{kind}"' for kind, keys in KINDS.items() if name in keys.model_fields]
        if kinds:
            return f"is for kind = {' or '.join(kinds)}. Remove it."
        if name in SamplingTable.model_fields and location[0] == "controllers":
            return f"is an unknown key. It belongs in [{_key(location[:-1])}.sampling]."
    longer = [key for key in known if key.startswith(f"{name}_")]
    hint = f" Did you mean '{longer[0]}'?" if len(longer) == 1 else suggestion(name, known)
    homes = _tables_with(name, document)
    if homes:
        hint += f" It belongs in {' or '.join(homes)}."
    return "is an unknown key." + (hint or f" The keys here are {', '.join(known)}.")


def _keys_at(location: Sequence[int | str], document: dict[str, Any]) -> list[str]:
    """Within a controller's table they depend on its kind."""
    for depth in (1, 2):
        if controller := _controller_at(location[:depth], document):
            return list(_table_at(KINDS[controller["kind"]], location[depth:]).model_fields)
    return list(_table_at(ScenarioFile, location).model_fields)


def _tables_with(name: str, document: dict[str, Any]) -> list[str]:
    """The headings under which a key may stand."""
    unused = "controller" if "controllers" in document else "controllers"
    headings = []
    for key, field in ScenarioFile.model_fields.items():
        if key != unused and any(name in inner.model_fields for inner in _tables(field.annotation)):
            headings.append("[controllers.NAME]" if key == "controllers" else f"[{key}]")
    return headings


def _controller_at(location: Sequence[int | str], document: dict[str, Any]) -> Any:
    """The controller's table, if that is where the location leads."""
    match location:
        case ["controller"]:
            return document["controller"]
        case ["controllers", name]:
            return document["controllers"][name]
    return None


def _table_at(table: type[Table], location: Sequence[int | str]) -> type[Table]:
    parts = iter(location)
    for part in parts:
        if isinstance(part, str):
            table = next(_tables(table.model_fields[part].annotation))
            if part in ("sensors", "controllers", "parts", "signals"):
                next(parts)  # a name that the user chose
    return table


def _tables(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables(argument)
