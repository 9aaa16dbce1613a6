"""Reads the text of a compiled XLA program."""

import math
import re
from dataclasses import dataclass

_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_LINE = re.compile(
    r"\s*(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[a-z][a-z-]*)\((?P<inputs>[^)]*)\)"
)
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


@dataclass(frozen=True)
class Array:
    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self):
        return math.prod(self.shape)

    @property
    def bytes(self):
        return self.size * (1 if self.dtype == "pred" else int(self.dtype.lstrip("bcfsu")) // 8)


@dataclass(eq=False)
class Instruction:
    opcode: str
    results: list[Array]
    inputs: list["Instruction"]
    attributes: str
    program: dict[str, list["Instruction"]]

    @property
    def bytes(self):
        return sum(array.bytes for array in self.results)

    @property
    def origin(self):
        """The instruction that made this one's buffer."""
        return self.inputs[0].origin if self.opcode == "bitcast" else self

    def find(self, pattern):
        """The first group of a pattern in the attributes, or `None`."""
        match = re.search(pattern, self.attributes)
        return match and match[1]

    def called(self, attribute):
        """The computations that an attribute names, each a list that ends with its result."""
        names = _NAME.findall(self.find(attribute + r"=(\{.*?\}|%\S+)") or "")
        return [self.program[name] for name in names]


def parse(text):
    """The instructions of the entry computation."""
    program, entry = {}, None
    for line in text.splitlines():
        if header := _HEADER.fullmatch(line):
            named, computation = {}, program.setdefault(header["name"], [])
            entry = computation if header["entry"] else entry
        elif program and (match := _LINE.match(line)):
            results = [
                Array(dtype, tuple(map(int, filter(None, shape.split(",")))))
                for dtype, shape in _ARRAY.findall(match["type"])
            ]
            inputs = [named[name] for name in _NAME.findall(match["inputs"])]
            instruction = Instruction(
                match["opcode"], results, inputs, line[match.end() :], program
            )
            named[match["name"]] = instruction
            computation.append(instruction)
    return entry
