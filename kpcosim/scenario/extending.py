"""A variant of a scenario, laid over the one that it extends."""

from typing import Any

from kpcosim.scenario.overrides import Document, drop_replaced

# Keys of which a variant's one takes the place of the other.
_ALTERNATIVES = (
    ({"fmu"}, {"modelica", "model", "libraries"}),
    ({"bits"}, {"resolution"}),
)
_NAMED_BY_THE_USER = ("parameters", "signals")


def merged(base: Document, variant: Document) -> Document:
    """Tables merge key by key. A list, or a controller of another kind, replaces."""
    base = {key: value for key, value in base.items() if key != "title"}
    old = base.get("controller")
    new = variant.get("controller")
    if isinstance(old, dict) and isinstance(new, dict) and _differ(old, new, "kind"):
        del base["controller"]
    elif isinstance(old, dict) and isinstance(new, dict) and _differ(old, new, "class", "model"):
        base["controller"] = {key: value for key, value in old.items() if key != "parameters"}
    return _tables(base, variant)


def _differ(old: Document, new: Document, *keys: str) -> bool:
    return any(key in new and new[key] != old.get(key) for key in keys)


def _tables(base: Document, variant: Document, name: str = "") -> Document:
    result: dict[str, Any] = dict(base)
    for key in variant:
        drop_replaced(result, name, key)
    for pair in () if name in _NAMED_BY_THE_USER else _ALTERNATIVES:
        for stated, displaced in (pair, pair[::-1]):
            if stated & variant.keys():
                result = {key: value for key, value in result.items() if key not in displaced}
    for key, value in variant.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = _tables(result[key], value, key) if both else value
    return result
