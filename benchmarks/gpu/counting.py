"""Counting kernel launches and waits for the host in the text of a program that XLA has compiled for a GPU.

Every fusion, copy and library call counts as one launch, and a sort as several. XLA may replay a run of them as
one CUDA graph, which this does not allow for. The host waits for the card whenever it must read a value to know
what to launch next: at a branch, and in each turn of a loop whose length is not known in advance.
"""

import re
from typing import NamedTuple

# These only name or rearrange buffers, or end something that has been counted at its start.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\(")
_TABLES = ("FileNames", "FunctionNames", "FileLocations", "StackFrames")
_SORTED_AT_ONCE = 12  # one launch sorts blocks of 2^12 elements
_NOT_OWNERS = ("numerics/host/control.py", "site-packages")  # they only write a loop for their caller


class Counts(NamedTuple):
    """Of a branch, the side with more launches counts."""

    launches: int = 0
    waits: int = 0
    open_loops: int = 0
    """Inner loops whose length depends on the data. One turn of each is counted."""

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(
            self.launches + times * other.launches,
            self.waits + times * other.waits,
            self.open_loops + other.open_loops,
        )


def _field(line: str, name: str) -> str:
    """The value of `name=value`, or nothing."""
    match = re.search(rf"\b{name}=%?([\w.-]+)", line)
    return match[1] if match else ""


class _Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[tuple[str, str]]] = {}
        self.tables: dict[str, dict[int, str]] = {}
        self.entry = section = ""
        for line in text.splitlines():
            if line in _TABLES:
                section, self.tables[line] = line, {}
            elif header := _HEADER.match(line):
                section, self.computations[header[2]] = header[2], []
                self.entry = section if header[1] else self.entry
            elif section in _TABLES and line:
                number, content = line.split(" ", 1)
                self.tables[section][int(number)] = content.strip('"')
            elif instruction := _INSTRUCTION.match(line):
                self.computations[section].append((instruction[1], line))

    def run(self, computation: str) -> Counts:
        total = Counts()
        for operation, line in self.computations[computation]:
            total = total.plus(self._instruction(operation, line))
        return total

    def _instruction(self, operation: str, line: str) -> Counts:
        if operation == "while":
            turns = _known_turns(line)
            return Counts(open_loops=turns is None).plus(self.turn(line), 1 if turns is None else turns)
        if operation == "conditional":
            names = re.findall(r"%([\w.-]+)", line[re.search(r"\w+_computations?=", line).start() :])  # type: ignore[union-attr]
            return max(map(self.run, names)).plus(Counts(waits=1))
        if operation == "sort":
            return Counts(launches=_sort_launches(line))
        if operation == "call":
            return self.run(_field(line, "to_apply"))
        return Counts(launches=int(operation not in _FREE and not operation.endswith("-done")))

    def turn(self, loop: str) -> Counts:
        """XLA runs a loop of known length without its condition."""
        body = self.run(_field(loop, "body"))
        if _known_turns(loop) is not None:
            return body
        return body.plus(self.run(_field(loop, "condition"))).plus(Counts(waits=1))

    def owner(self, loop: str) -> str:
        """The name of the Python function that a loop was written in."""
        frame = int(_field(loop, "stack_frame_id") or 0)
        while frame:
            entry = self.tables["StackFrames"][frame]
            place = self.tables["FileLocations"][int(_field(entry, "file_location_id"))]
            file = self.tables["FileNames"][int(_field(place, "file_name_id"))]
            if not any(part in file for part in _NOT_OWNERS):
                return self.tables["FunctionNames"][int(_field(place, "function_name_id"))]
            frame = int(_field(entry, "parent_frame_id")) - 1  # XLA prints it one too high
        return ""


def _sort_launches(line: str) -> int:
    """Of XLA's bitonic sort. With a card present it may choose a radix sort, which takes fewer."""
    shape, axis = re.findall(r"= \(?\w+\[([\d,]+)\].* dimensions=\{(\d+)\}", line)[0]
    merges = max((int(shape.split(",")[int(axis)]) - 1).bit_length() - _SORTED_AT_ONCE, 0)
    return (merges + 1) * (merges + 2) // 2


def _known_turns(loop: str) -> int | None:
    match = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop)
    return int(match[1]) if match else None


def count(text: str, loop: str | None = None) -> Counts:
    """For the whole program; or for one turn of the largest loop that the Python function named `loop` holds."""
    program = _Program(text)
    if loop is None:
        return program.run(program.entry)
    loops = [line for lines in program.computations.values() for kind, line in lines if kind == "while"]
    turns = [program.turn(line) for line in loops if program.owner(line) == loop]
    if not turns:
        owners = ", ".join(sorted(set(map(program.owner, loops)) - {""}))
        raise ValueError(f"The program has no loop of {loop}. Its loops are those of: {owners}.")
    return max(turns)
