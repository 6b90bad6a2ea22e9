"""The public surface as plain data. Run as a module, it prints the content of `api.json`."""

import inspect
import json

import typer.main

import kpcosim
from kpcosim import cli, theory


def _parameters(function):
    """The name of each, `*name` if it is a keyword only, with `=default` where it has one."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    found = {}
    for module in (kpcosim, theory):
        for name in module.__all__:
            item, key = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(item):
                found[key] = _parameters(item)
            else:
                members = {*vars(item), *getattr(item, "__annotations__", ())}
                found[key] = sorted(member for member in members if not member.startswith("_"))
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"kpcosim {name}"] = [flag for option in command.params for flag in option.opts]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in surface().items())
    print("{", ",\n".join(lines), "}", sep="\n")
