# SPDX-License-Identifier: GPL-2.0
"""Turn BTF, as bpftool dumps it, back into C declarations."""

from __future__ import annotations

import functools
import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

Type = dict[str, Any]
POINTER_BYTES = 8


class BuildError(Exception):
    """Something that the build needs is missing. The message names what is missing."""


def run_tool(name: str, *args: str, stdin: bytes | None = None, check: bool = True) -> bytes:
    tool = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if not tool:
        raise BuildError(f"the tool {name} is not installed")
    done = subprocess.run([tool, *args], input=stdin, capture_output=True)
    if check and done.returncode:
        said = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise BuildError(f"{name} failed: {said}")
    return done.stdout


@functools.lru_cache(maxsize=None)
def dump(*args: str) -> list[Type]:
    """Return the types in one file. Those of vmlinux take seconds to read, and are needed twice."""
    return list(json.loads(run_tool("bpftool", "-j", "btf", "dump", "file", *args))["types"])


class Btf:
    def __init__(self, types: list[Type]) -> None:
        self.by_id = {entry["id"]: entry for entry in types}
        self.mentioned: set[str] = set()

    @classmethod
    def load(cls, base: Path, module: Path | None) -> Btf:
        return cls(dump(str(base)) + (dump(str(module), "-B", str(base)) if module else []))

    def find(self, kind: str, name: str) -> Type | None:
        # Search from the end, so that a module's type wins over a vmlinux type of the same name.
        return next((entry for entry in reversed(self.by_id.values())
                     if entry["name"] == name and entry["kind"] == kind), None)

    def spell(self, type_id: int) -> str:
        """Return a type in C syntax, and note the structs and unions that need declaring."""
        if type_id == 0:
            return "void"
        entry = self.by_id[type_id]
        kind = entry.get("fwd_kind", entry["kind"]).lower()
        if kind in ("int", "typedef"):
            return str(entry["name"])
        if kind in ("struct", "union", "enum"):
            if kind != "enum":
                self.mentioned.add(f"{kind} {entry['name']}")
            return f"{kind} {entry['name']}"
        if kind == "ptr":
            return self.spell(entry["type_id"]) + " *"
        if kind in ("const", "volatile"):
            return f"{self.spell(entry['type_id'])} {kind}"
        if kind == "array":
            return f"typeof({self.spell(entry['type_id'])}[{entry['nr_elems']}])"
        if kind == "type_tag":
            return self.spell(entry["type_id"])
        raise BuildError(f"a type of kind {kind} stands where a plain one is expected")

    def size(self, type_id: int) -> int:
        entry = self.by_id[type_id]
        if entry["kind"] == "PTR":
            return POINTER_BYTES
        if entry["kind"] == "ARRAY":
            return int(entry["nr_elems"]) * self.size(entry["type_id"])
        return int(entry["size"]) if "size" in entry else self.size(entry["type_id"])

    def has_field(self, name: str, field: str) -> bool:
        entry = self.find("STRUCT", name)
        return entry is not None and any(member["name"] == field for member in entry["members"])

    def struct(self, name: str, fields: list[str]) -> str:
        """Declare a struct with only these fields, each at its real offset.

        Static assertions check the offset and size of each field that is not a bit field.
        """
        entry = self.find("STRUCT", name)
        if not entry:
            raise BuildError(f"nvme-core has no struct {name}")
        members = {member["name"]: member for member in entry["members"]}
        lines = [f"struct {name} {{", "\tunion {", f"\t\tchar whole[{entry['size']}];"]
        checks = []
        for field in fields:
            member = members.get(field)
            if not member:
                raise BuildError(f"struct {name} has no usable field {field}")
            (offset, bit), type_id = divmod(member["bits_offset"], 8), member["type_id"]
            padding = f"char before_{field}[{offset}]; " if offset else ""
            if width := member.get("bitfield_size"):
                if bit + width > 8:
                    raise BuildError(f"struct {name} has no usable field {field}")
                padding += f"unsigned char : {bit}; " if bit else ""
                lines.append(f"\t\tstruct {{ {padding}unsigned char {field} : {width}; }};")
                continue
            lines.append(f"\t\tstruct {{ {padding}{self.spell(type_id)} {field}; }};")
            checks += [
                f"static_assert(offsetof(struct {name}, {field}) == {offset});",
                f"static_assert(sizeof_field(struct {name}, {field}) == {self.size(type_id)});"]
        # Hide the assertions from sparse, which gets the size of struct device wrong.
        return "\n".join([*lines, "\t};", "};", "#ifndef __CHECKER__", *checks, "#endif"])

    def enum_with(self, enumerator: str) -> str:
        """Declare the whole enum that contains this enumerator."""
        for entry in self.by_id.values():
            if entry["kind"] == "ENUM" and any(v["name"] == enumerator for v in entry["values"]):
                name = "" if entry["name"] == "(anon)" else entry["name"]
                values = "".join(f"\t{v['name']} = {v['val']},\n" for v in entry["values"])
                return f"enum {name} {{\n{values}}};"
        raise BuildError(f"nvme-core has no constant {enumerator}")

    def prototype(self, names: list[str]) -> str:
        """Return the prototype of the first function in `names` that the kernel has."""
        for name in names:
            if function := self.find("FUNC", name):
                signature = self.by_id[function["type_id"]]
                parameters = ", ".join(self.spell(p["type_id"]) for p in signature["params"])
                return f"{self.spell(signature['ret_type_id'])} {name}({parameters});"
        raise BuildError(f"the kernel has no function {' or '.join(names)}")
