"""The public modules, their names and the signatures of those."""

import inspect

import jaxcara as jc
import jaxcara.plot
import jaxcara.sklearn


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
