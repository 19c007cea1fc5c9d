"""Every public name documents its arguments and its result, and every example in those docstrings runs."""

import doctest
import importlib
import inspect
import re

import numpy as np
import pytest
from test_architecture import LAYERS, PROMISED


def public_names():
    for module, names in PROMISED.items():
        yield from ((name, getattr(importlib.import_module(module), name)) for name in names.split())


def public_objects():
    """The public functions and classes, and each method or property that our own code gives those classes."""
    for name, thing in public_names():
        if callable(thing):
            yield name, thing
        ours = [base for base in getattr(thing, "__mro__", ()) if base.__module__.split(".")[0] in LAYERS]
        for member in sorted({member for base in ours for member in vars(base) if member[0] != "_"}):
            found = getattr(thing, member)
            if inspect.isroutine(found) or isinstance(found, property):
                yield f"{name}.{member}", found


PUBLIC = dict(public_objects())


def missing_from(thing):
    text = inspect.getdoc(thing)
    if not text:
        return ["the docstring"]
    if not callable(thing) or thing is PUBLIC["CasinoError"]:
        return []
    signature = inspect.signature(thing)
    listed = {"self", *re.findall(r"^    \**(\w+): ", text, re.M)}
    missing = [name for name in signature.parameters if name not in listed]
    has_result = not inspect.isclass(thing) and signature.return_annotation is not None
    return missing + ["Returns"] * (has_result and "Returns:" not in text)


def test_every_public_name_lists_its_arguments_and_its_result():
    assert {name: missing for name, thing in PUBLIC.items() if (missing := missing_from(thing))} == {}


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")])
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), dict(public_names(), np=np), name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0
