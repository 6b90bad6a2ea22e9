"""The public surface as plain data. Run as a module, it adds what is new to `api.json`."""

import inspect
import json
import re
from pathlib import Path

import typer.main

import kpcosim
from kpcosim import cli, theory

RECORD = Path(__file__).with_name("released") / "api.json"


def _parameters(function):
    """The name of each, `*name` if it is a keyword only, with `=default` where it has one."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        text = parameter.name
        if parameter.kind == parameter.KEYWORD_ONLY:
            text = f"*{text}"
        elif parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            text = f"{text}..."
        if parameter.default is not parameter.empty:
            text += f"={parameter.default!r}"
        found.append(text)
    return found


def _is_ours(item):
    return getattr(item, "__module__", "").startswith("kpcosim")


def _members(cls):
    """Also those that it inherits from our own classes, and those that `__init__` sets."""
    names = set()
    for each in cls.__mro__:
        if _is_ours(each):
            names.update(vars(each), inspect.get_annotations(each))
            constructor = vars(each).get("__init__")
            if inspect.isfunction(constructor) and Path(constructor.__code__.co_filename).is_file():
                names.update(re.findall(r"\bself\.(\w+)", inspect.getsource(constructor)))
    return sorted(name for name in names if not name.startswith("_"))


def _of_class(key, cls):
    found = {key: _members(cls)}
    public = [getattr(kpcosim, name) for name in kpcosim.__all__]
    bases = [base for base in cls.__mro__[1:-1] if base in public or base.__module__ == "builtins"]
    if bases:  # a program may catch an error by its base
        found[f"{key} is a"] = [base.__name__ for base in bases]
    for name in ("__init__", *found[key]):
        method = getattr(cls, name, None)
        is_ours = inspect.isroutine(method) and _is_ours(method)
        is_inherited = any(hasattr(base, name) for base in bases if base in public)
        if is_ours and not is_inherited:
            found[f"{key}.{name}()"] = _parameters(method)
    return found


def surface():
    """Lists of names. Under a key in `is_call`, they are the parameters of a function."""
    found = {}
    for module in (kpcosim, theory):
        for name in module.__all__:
            item = getattr(module, name)
            key = f"{module.__name__}.{name}"
            found |= _of_class(key, item) if inspect.isclass(item) else {key: _parameters(item)}
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"kpcosim {name}"] = [flag for option in command.params for flag in option.opts]
    return found


def is_call(key):
    """Classes are capitalized and commands have a space, and neither has an order."""
    return " " not in key and not key.rpartition(".")[2][0].isupper()


def _still_takes(new, old):
    """Whether a parameter of today takes what the recorded one took."""
    new = new.removeprefix("*") if old.startswith("*") else new
    old = old.removeprefix("*")
    return new == old or new.startswith(f"{old}=")


def breaks(recorded, now):
    """What a program that was written against `recorded` would miss in `now`."""
    found = []
    for key, parts in recorded.items():
        if key not in now:
            found.append(f"{key} is gone")
        elif not is_call(key):
            found += [f"{key}: {part} is gone" for part in parts if part not in now[key]]
        else:
            for place, old in enumerate(parts):
                has_place = not old.startswith("*") and not old.endswith("...")
                candidates = now[key][place : place + 1] if has_place else now[key]
                if not any(_still_takes(new, old) for new in candidates):
                    found.append(f"{key}: {old} is gone, moved or changed")
            required = [new for new in now[key] if "=" not in new and not new.endswith("...")]
            for new in required:
                if not any(_still_takes(new, old) for old in parts):
                    found.append(f"{key}: {new} is new and has no default")
    return found


def recorded_surface():
    return json.loads(RECORD.read_text(encoding="utf-8"))


if __name__ == "__main__":
    today = surface()
    if broken := breaks(recorded_surface(), today):
        raise SystemExit("\n".join(["The record may only grow.", *broken]))
    lines = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in today.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
