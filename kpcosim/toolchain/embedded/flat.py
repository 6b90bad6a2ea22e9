"""Rumoca's flat model, read into ours. No other module knows its layout."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from kpcosim.toolchain.embedded.syntax import (
    Assertion,
    BaseType,
    Declaration,
    Equation,
    FlatModel,
    Function,
    Node,
    Place,
    Slot,
    refusal,
)

Json = Any
Locate = Callable[[int, int], Place | None]  # from a file's id and a byte offset

_TYPES: dict[str, BaseType] = {
    "real": "Real",
    "integer": "Integer",
    "boolean": "Boolean",
    "string": "String",
}
_UNCOVERED_SECTIONS = {
    "when_chains": "'when' clauses",
    "algorithms": "'algorithm' sections in a model",
    "initial_algorithms": "'initial algorithm' sections",
    "branches": "overconstrained connectors",
    "definite_roots": "overconstrained connectors",
    "potential_roots": "overconstrained connectors",
}
_UNCOVERED_FLAGS = {
    "stream": "stream variables",
    "from_expandable_connector": "expandable connectors",
    "is_overconstrained": "overconstrained connectors",
}
_ERROR_LEVEL = Node("name", "AssertionLevel.error")


def file_id(name: str) -> int:
    """How a span names its file: the FNV-1a hash of the path."""
    value = 0xCBF29CE484222325
    for byte in name.replace("\\", "/").encode():
        value = (value ^ byte) * 0x100000001B3 % 2**64
    return value


def read_flat(data: Json, name: str, locate: Locate, whole: Place) -> FlatModel:
    """`whole` is the place given for what has none of its own."""
    return _Reader(data, locate, whole).model(name)


class _Reader:
    def __init__(self, data: Json, locate: Locate, whole: Place) -> None:
        self.data = data
        self.locate = locate
        self.whole = whole
        self.types = {data["predefined_types"][key]: name for key, name in _TYPES.items()}
        self.types |= dict.fromkeys(data["enumeration_type_roots"], "Integer")
        self.ports = {*data["top_level_connectors"], *data["top_level_input_components"]}

    def model(self, name: str) -> FlatModel:
        data = self.data
        for section, construct in _UNCOVERED_SECTIONS.items():
            if data[section]:
                raise refusal(construct, self.first_place(data[section]) or self.whole)
        if data["is_partial"] or data["class_type"] not in ("Model", "Block", "Class"):
            raise refusal(f"'{name}', which is partial or is no model or block", self.whole)
        equations = self.equations("")
        origins = zip(equations, (item["origin"] for item in data["equations"]), strict=True)
        return FlatModel(
            name=name,
            description=data["model_description"] or "",
            place=self.whole,
            declarations={key: self.declaration(item) for key, item in data["variables"].items()},
            equations=equations,
            initial_equations=self.equations("initial_"),
            assertions=[*self.assertions(""), *self.assertions("initial_")],
            functions={key: self.function(item) for key, item in data["functions"].items()},
            enumerators=data["enum_literal_ordinals"],
            joints=[equation for equation, origin in origins if "Connection" in origin],
            shaping=set(self.shaping()),
        )

    def place(self, span: Json) -> Place | None:
        return self.locate(span["source"], span["start"]) if span else None

    def first_place(self, item: Json) -> Place | None:
        if isinstance(item, dict):
            if found := self.place(item.get("span")):
                return found
            item = list(item.values())
        members = item if isinstance(item, list) else ()
        return next(filter(None, map(self.first_place, members)), None)

    def shaping(self) -> Iterator[str]:
        variables = self.data["variables"]
        for selection in self.data.get("parameter_branch_selections", ()):
            for candidates in selection["references"]:  # one name, from the innermost scope out
                yield from itertools.islice(filter(variables.__contains__, candidates), 1)

    def declaration(self, item: Json) -> Declaration:
        name, span = item["name"], item["source_span"]
        place = self.place(span) or self.whole
        for flag, construct in _UNCOVERED_FLAGS.items():
            if item[flag]:
                raise refusal(f"{construct} ('{name}')", place)
        root = self.data["effective_types"][str(item["type_id"])]["canonical_type"]
        if root not in self.types or not item["is_primitive"]:
            raise refusal(f"the type of '{name}'", place)
        path = tuple(
            (part["ident"], tuple(sub["Index"]["value"] for sub in part["subs"]))
            for part in item["component_ref"]["parts"]
        )
        variability, causality = _tag(item["variability"]), _tag(item["causality"])
        if variability == "Discrete" and self.types[root] == "Real":
            raise refusal(f"discrete states ('{name}')", place)
        public = not item["is_protected"] and (len(path) == 1 or path[0][0] in self.ports)
        start = self.optional(item["start"])
        if start and start.kind == "literal" and item["start"]["Literal"].get("span") == span:
            start = None  # Rumoca's default, which nobody wrote
        return Declaration(
            name=name,
            path=path,
            type=self.types[root],
            variability=(
                "constant"
                if variability == "Constant"
                else "parameter"
                if variability == "Parameter"
                else "varying"
            ),
            port=(
                ""
                if not public or causality == "Empty"
                else "input"
                if causality == "Input"
                else "output"
            ),
            shape=tuple(item["dims"]),
            flow=item["flow"],
            locked=item["is_protected"] or name in self.data["variable_final_flags"],
            evaluate=item["evaluate"] and name not in self.data["variable_final_flags"],
            fixed=None if item["fixed"] is None else tuple(item["fixed"]),
            binding=self.optional(item["binding"]),
            start=start,
            min=self.optional(item["min"]),
            max=self.optional(item["max"]),
            nominal=self.optional(item["nominal"]),
            unit=item["unit"] or "",
            description=item["description"] or "",
            place=place,
        )

    def equations(self, prefix: str) -> list[Equation]:
        equations = [
            Equation(self.expression(item["residual"]), self.place(item["span"]) or self.whole)
            for item in self.data[prefix + "equations"]
        ]
        # Inside some for-loops Rumoca leaves der(x[i]) = 0 in place of the real equation.
        for family in self.data[prefix + "structured_equations"]:
            if not family.get("interiors_materialized", True):
                for index, equation in enumerate(self.unroll(family)):
                    equations[family["first_equation_index"] + index] = equation
        return equations

    def unroll(self, family: Json) -> Iterator[Equation]:
        place = self.place(family["span"]) or self.whole
        template = family.get("template")
        if (
            not template
            or template.get("scalar_view")
            or len(template["body"]) != family["equations_per_point"]
        ):
            raise refusal("this form of 'for' loop", place)
        body = [self.expression(item) for item in template["body"]]
        axes = [
            [
                (axis["display_name"], value)
                for value in range(
                    axis["lower"], axis["upper"] + (1 if axis["step"] > 0 else -1), axis["step"]
                )
            ]
            for axis in family["domain"]["binders"]
        ]
        for point in itertools.product(*axes):
            yield from (Equation(residual, place, point) for residual in body)

    def assertions(self, prefix: str) -> Iterator[Assertion]:
        for item in self.data[prefix + "assert_equations"]:
            instance = item["origin"]["ComponentEquation"]["component"]
            place = self.place(item["span"]) or self.whole
            yield Assertion(self.statement({"Assert": item}), instance, place, bool(prefix))

    def function(self, item: Json) -> Function:
        body = self.block(item["body"])
        if item.get("external") or not item.get("pure", True):
            construct = "external" if item.get("external") else "impure"
            body = Node("uncovered", f"{construct} functions ('{item['name']}')")
        slots = (tuple(map(self.slot, item[key])) for key in ("inputs", "outputs", "locals"))
        return Function(next(slots), next(slots), next(slots), body)

    def slot(self, item: Json) -> Slot:
        shape = tuple(map(self.subscript, item.get("shape_expr") or ()))
        sizes = tuple(Node("literal", size) for size in item["effective_type"]["dimensions"])
        return Slot(item["name"], shape or sizes, self.optional(item.get("default")))

    def block(self, items: Json) -> Node:
        return Node("block", None, tuple(map(self.statement, items or ())))

    def statement(self, item: Json) -> Node:
        [(tag, body)] = item.items()
        place = self.place(body.get("span"))
        match tag:
            case "Empty":
                return Node("block")
            case "Assignment":
                target = self.reference(body["comp"]["parts"])
                return Node("assign", None, (target, self.expression(body["value"])), place)
            case "For":
                return self.iterate("for", body["indices"], self.block(body["equations"]), place)
            case "If":
                pairs = [
                    (self.expression(branch["cond"]), self.block(branch["stmts"]))
                    for branch in body["cond_blocks"]
                ]
                otherwise = self.block(body["else_block"])
                return Node("branch", None, (*itertools.chain(*pairs), otherwise), place)
            case "Assert":
                level = self.optional(body.get("level")) or _ERROR_LEVEL
                texts = map(self.expression, (body["condition"], body["message"]))
                return Node("assert", None, (*texts, level), place)
        construct = "calls as statements" if tag == "FunctionCall" else f"'{tag.lower()}'"
        return Node("uncovered", f"{construct} in a function", (), place)

    def iterate(self, kind: str, indices: Json, body: Node, place: Place | None) -> Node:
        # The first iterator is the outermost of a loop, and the innermost of a comprehension.
        for index in reversed(indices) if kind == "for" else indices:
            name = index.get("ident") or index["name"]
            body = Node(kind, name, (self.expression(index["range"]), body), place)
        return body

    def optional(self, item: Json) -> Node | None:
        return None if item is None else self.expression(item)

    def expression(self, item: Json) -> Node:
        [(tag, body)] = item.items()
        read = self.expression
        match tag:
            case "Literal":
                return Node("literal", next(iter(body["value"].values())))
            case "VarRef":
                return self.index(self.name(body["name"]), body["subscripts"])
            case "Binary":
                return Node("operator", body["op"], (read(body["lhs"]), read(body["rhs"])))
            case "Unary":
                return Node("operator", body["op"], (read(body["rhs"]),))
            case "Index":
                return self.index(read(body["base"]), body["subscripts"])
            case "FieldAccess":
                return Node("field", body["field"], (read(body["base"]),))
            case "Array":
                return Node("array", body["kind"], tuple(map(read, body["elements"])))
            case "Tuple":
                return Node("tuple", None, tuple(map(read, body["elements"])))
            case "StringConversion":
                return Node("text", None, (read(body["value"]),))
            case "Range":
                step = self.optional(body.get("step")) or Node("literal", 1)
                return Node("range", None, (read(body["start"]), step, read(body["end"])))
            case "If":
                parts = (*itertools.chain(*body["branches"]), body["else_branch"])
                return Node("if", None, tuple(map(read, parts)))
        place = self.place(body.get("span"))
        match tag:
            case "BuiltinCall":
                name = body["function"][0].lower() + body["function"][1:]
                return Node("builtin", name, tuple(map(read, body["args"])), place)
            case "FunctionCall" if body.get("is_constructor"):
                return Node("uncovered", f"the constructor '{body['name']['name']}'", (), place)
            case "FunctionCall":
                return Node("call", body["name"]["name"], tuple(map(read, body["args"])), place)
            case "ArrayComprehension" if not body.get("filter"):
                return self.iterate("each", body["indices"], read(body["expr"]), place)
        return Node("uncovered", f"this kind of expression ({tag})", (), place)

    def name(self, item: Json) -> Node:
        name, reference = item["name"], item.get("component_ref")
        known = name in self.data["variables"] or name in self.data["enum_literal_ordinals"]
        if known or not ("." in name or "[" in name):
            return Node("name", name)
        if reference:
            return self.reference(reference["parts"])
        base, _, subscripts = name.removesuffix("]").rpartition("[")  # as in connection equations
        if name.endswith("]") and subscripts.replace(",", "").isdigit():
            literals = (Node("literal", int(text)) for text in subscripts.split(","))
            return Node("index", None, (Node("name", base), *literals))
        return Node("name", name)

    def reference(self, parts: Json) -> Node:
        node = self.index(Node("name", parts[0]["ident"]), parts[0]["subs"])
        for part in parts[1:]:
            node = self.index(Node("field", part["ident"], (node,)), part["subs"])
        return node

    def index(self, base: Node, subscripts: Json) -> Node:
        return Node("index", None, (base, *map(self.subscript, subscripts))) if subscripts else base

    def subscript(self, item: Json) -> Node:
        if "Index" in item:
            return Node("literal", item["Index"]["value"])
        return self.expression(item["Expr"]["expr"]) if "Expr" in item else Node("colon")


def _tag(item: Json) -> str:
    return item if isinstance(item, str) else str(next(iter(item)))
