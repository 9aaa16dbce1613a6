"""Writes docs/reference.md, and a page for each module, from the docstrings."""

import ast
import inspect
import itertools
from pathlib import Path

import jaxcara as jc
import jaxcara.plot
import jaxcara.sklearn
from jaxcara.capabilities import Record

INDEX = Path(__file__).with_name("reference.md")
PROTOCOLS = {
    "Solution",
    "Domain",
    "SetFunction",
    "Divergence",
    "Objective",
    "Method",
    "Kernel",
    "KernelModel",
    "Problem",
    "ActiveSet",
    "Projection",
    "Faces",
    "Scaling",
    "Structure",
    "Traits",
    "Stepping",
    "Frame",
    "Network",
    "Embedding",
}
HIDDEN = {"replace", "completed"}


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


def summary(docstring):
    return " ".join(inspect.cleandoc(docstring).split("\n\n")[0].split())


def settings(cls):
    """The class attributes that have a docstring below them, which only the source keeps."""
    for field, after in itertools.pairwise(ast.parse(inspect.getsource(cls)).body[0].body):
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
            name = field.target.id
            is_function = "Callable" in ast.unparse(field.annotation)
            shown = name if is_function else f"{name} = {getattr(cls, name)!r}"
            yield f"- `{shown}`: {summary(after.value.value)}"


def members(cls):
    for name in dir(cls):
        value = getattr(cls, name)
        own = inspect.isfunction(value) or isinstance(value, property)
        own |= inspect.ismethod(value) and issubclass(cls, Record)
        if own and not name.startswith("_") and name not in HIDDEN and value.__doc__:
            call = signature(value) if callable(value) else ""
            yield f"- `{name}{call}`: {summary(value.__doc__)}"


def module_page(module):
    parts = [f"# {module.__name__}", inspect.getdoc(module).split("\n\nExample:")[0]]
    for name, value in public_callables(module):
        parts += [
            f"## {name}",
            f"```text\n{name}{signature(value)}\n\n{inspect.getdoc(value)}\n```",
        ]
        if name in PROTOCOLS:
            parts += ["\n".join([*settings(value), *members(value)])]
    return "\n\n".join(parts) + "\n"


def pages():
    """The text of each file."""
    texts = {}
    index = [
        "# Reference\n",
        "Made from the docstrings by `make reference`. Their examples run as tests.\n",
        "| Module | Holds |",
        "| --- | --- |",
    ]
    for module in public_modules():
        link = f"reference/{module.__name__.rpartition('.')[2]}.md"
        texts[INDEX.parent / link] = module_page(module)
        index.append(f"| [`{module.__name__}`]({link}) | {summary(module.__doc__)} |")
    return texts | {INDEX: "\n".join(index) + "\n"}


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
