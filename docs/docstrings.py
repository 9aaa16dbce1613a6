"""Adapts the docstrings' sections to the names that mkdocstrings knows."""

import griffe


class Examples(griffe.Extension):
    """It shows a section as code only if that is headed by the plural."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
