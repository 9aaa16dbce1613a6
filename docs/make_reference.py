"""Writes docs/reference.md from the docstrings."""

import inspect
from pathlib import Path

import jaxcara as jc
import jaxcara.plot
import jaxcara.sklearn

PAGE = Path(__file__).with_name("reference.md")
PROTOCOLS = {
    "Solution",
    "Domain",
    "SetFunction",
    "Divergence",
    "Objective",
    "Method",
    "KernelModel",
}


def public_modules():
    inner = [value for name in jc.__all__ if inspect.ismodule(value := getattr(jc, name))]
    return [jc, *inner, jaxcara.sklearn, jaxcara.plot]


def signature(value):
    """The parameters of a function or a constructor, without their types."""
    if (inspect.isclass(value) and not inspect.isfunction(value.__init__)) or value is jc.Status:
        return ""
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    return str(
        inspect.Signature(
            [p.replace(annotation=p.empty) for p in parameters.values() if p.name != "self"]
        )
    )


def public_callables(module):
    return [
        (name, value) for name in sorted(module.__all__) if callable(value := getattr(module, name))
    ]


def members(cls):
    for name in dir(cls):
        value = getattr(cls, name)
        own = inspect.isfunction(value) or isinstance(value, property)
        if own and not name.startswith("_") and name != "replace" and value.__doc__:
            summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
            yield f"- `{name}{signature(value) if callable(value) else ''}`: {summary}"


def render():
    parts = [
        "# Reference",
        "Made from the docstrings by `make reference`. Their examples run as tests.",
    ]
    for module in public_modules():
        parts += [f"## {module.__name__}", inspect.getdoc(module).split("\n\nExample:")[0]]
        for name, value in public_callables(module):
            parts += [
                f"### {name}",
                f"```text\n{name}{signature(value)}\n\n{inspect.getdoc(value)}\n```",
            ]
            parts += ["\n".join(members(value))] if name in PROTOCOLS else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
