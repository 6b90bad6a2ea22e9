"""A variant of a scenario, laid over the one that it extends."""

from typing import Any

from kpcosim.scenario.overrides import Document, drop_replaced

# Keys of which a variant's one takes the place of the other.
_ALTERNATIVES = (
    ({"fmu"}, {"modelica", "model", "libraries"}),
    ({"fmu", "modelica", "model"}, {"parts", "connections", "ssp"}),
    ({"bits"}, {"resolution"}),
)
_NAMED_BY_THE_USER = ("parameters", "signals", "parts")


def merged(base: Document, variant: Document) -> Document:
    """Tables merge key by key. A list, or a controller of another kind, replaces."""
    base = {key: value for key, value in base.items() if key != "title"}
    if "controllers" in variant:
        base.pop("controller", None)
    elif "controller" in variant:
        base.pop("controllers", None)
    if isinstance(base.get("plant"), dict) and isinstance(variant.get("plant"), dict):
        base["plant"] = _without_replaced_parts(base["plant"], variant["plant"])
    _drop_other_controller(base, variant, "controller")
    if isinstance(base.get("controllers"), dict) and isinstance(variant.get("controllers"), dict):
        base["controllers"] = dict(base["controllers"])
        for name in variant["controllers"]:
            _drop_other_controller(base["controllers"], variant["controllers"], name)
    return _tables(base, variant)


def _without_replaced_parts(base: Document, variant: Document) -> Document:
    """An archive takes the place of the parts and connections."""
    if "ssp" not in variant or "ssp" in base:
        return base
    return {key: value for key, value in base.items() if key not in ("parts", "connections")}


def _drop_other_controller(base: Document, variant: Document, key: str) -> None:
    """One of another kind inherits nothing, and one of another class no parameters."""
    old = base.get(key)
    new = variant.get(key)
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return
    if _differ(old, new, "kind"):
        del base[key]
    elif _differ(old, new, "class", "model"):
        base[key] = {name: value for name, value in old.items() if name != "parameters"}


def _differ(old: Document, new: Document, *keys: str) -> bool:
    return any(key in new and new[key] != old.get(key) for key in keys)


def _tables(base: Document, variant: Document, name: str = "") -> Document:
    result: dict[str, Any] = dict(base)
    for key in variant:
        drop_replaced(result, name, key)
    if name not in _NAMED_BY_THE_USER:
        for key in _displaced_by(variant):
            result.pop(key, None)
    for key, value in variant.items():
        if isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = _tables(result[key], value, key)
        else:
            result[key] = value
    return result


def _displaced_by(variant: Document) -> set[str]:
    displaced = set()
    for one, other in _ALTERNATIVES:
        if one & variant.keys():
            displaced |= other
        if other & variant.keys():
            displaced |= one
    return displaced
