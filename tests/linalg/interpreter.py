"""Triton's interpreter for the length of a test, in a process that also compiles."""

from dataclasses import replace
from functools import cache

import triton
from triton.runtime import interpreter

_interpreted = cache(interpreter.InterpretedFunction)


def interpret(monkeypatch):
    """The interpreter patches the language at every call, and takes back only the launch's own patch.

    Here it patches once for each module, which is much faster, and all is taken back after the launch.
    """
    builder, patch, scopes = interpreter.interpreter_builder, interpreter._patch_lang, {}

    def patch_once(function):
        if function.__module__ not in scopes:
            scopes[function.__module__] = patch(function)
        return interpreter._LangPatchScope()

    def run(kernel, *arguments, **options):
        try:
            return _interpreted(kernel.fn).run(*arguments, **options)
        finally:
            while scopes:
                scopes.popitem()[1].restore()

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(triton.JITFunction, "run", run)
    monkeypatch.setattr(triton.JITFunction, "__call__", lambda own, *a, **k: _interpreted(own.fn)(*a, **k))
    # It would test every integer operation for overflow, and ignore the answer.
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
