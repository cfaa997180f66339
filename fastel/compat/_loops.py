"""How often a script will repeat a call, as far as its ``for`` loops declare it.

The source is only read: none of the script's code is run to find out.
"""

from __future__ import annotations

import ast
import collections
import contextlib
import functools
import operator
import os
import sys
import warnings
from collections.abc import Mapping
from types import FrameType
from typing import Any

_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_AS_LONG = ("enumerate", "reversed", "sorted", "list", "tqdm", "len")  # as their first argument
_LIBRARY = os.path.dirname(os.__file__)  # Python's own
_INNER = ("<listcomp>", "<genexpr>", "<lambda>")
_EXITS = (ast.Break, ast.Continue, ast.Return)


def callers() -> tuple[object, list[FrameType]]:
    """The present place in the script, and those of its frames that are inside a loop."""
    frames, frame = [], sys._getframe(2)
    while frame.f_back is not None:
        home = frame.f_globals.get("__package__")  # a script and its neighbours have none
        inner = frame.f_code.co_name in _INNER  # counted with the frame around it
        if not (home or inner) and frame.f_lineno in _loops(frame.f_code.co_filename):
            frames.append(frame)
        frame = frame.f_back
    return tuple([(one.f_code.co_filename, one.f_lasti) for one in frames]), frames


def turns(frames: list[FrameType]) -> int:
    """How often those loops pass the present place in all. One of unknown length counts once."""
    total = 1
    for frame in frames:
        names = collections.ChainMap(frame.f_locals, frame.f_globals)
        for source in _loops(frame.f_code.co_filename).get(frame.f_lineno, ()):
            with contextlib.suppress(LookupError, TypeError, ValueError, OverflowError):
                total *= max(_length(source, names), 1)
    return total


@functools.cache
def _loops(path: str) -> dict[int, list[ast.expr]]:
    """By line, what the loops run over that are sure to pass it in every turn."""
    lines: dict[int, list[ast.expr]] = {}

    def visit(node: ast.AST, around: list[ast.expr]) -> None:
        if isinstance(node, ast.For):
            ends_early = any(isinstance(inner, _EXITS) for inner in ast.walk(node))
            for statement in node.body:
                visit(statement, [] if ends_early else [*around, node.iter])
            return
        if isinstance(node, ast.ListComp) and not any(part.ifs for part in node.generators):
            visit(node.elt, [*around, *(part.iter for part in node.generators)])
            return
        if isinstance(node, ast.If | ast.IfExp | ast.FunctionDef | ast.Lambda | ast.ExceptHandler):
            around = []
        if around and isinstance(node, ast.Call | ast.BinOp):  # an operator may project, too
            lines.update(dict.fromkeys(range(node.lineno, (node.end_lineno or 0) + 1), around))
        for child in ast.iter_child_nodes(node):
            visit(child, around)

    with contextlib.suppress(OSError, SyntaxError, ValueError, RecursionError):
        if os.path.dirname(path) != _LIBRARY:
            with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
                visit(ast.parse(file.read()), [])
    return lines


def _length(node: ast.expr, names: Mapping[str, object]) -> int:
    match node:
        case ast.Call(ast.Name("range" | "trange"), arguments):
            return len(range(*(_number(argument, names) for argument in arguments)))
        case ast.Call(ast.Name(function), [first, *_]) if function in _AS_LONG:
            return _length(first, names)
        case ast.List(items) | ast.Tuple(items):
            return len(items)
    value = _value(node, names)
    if type(value).__module__ not in ("builtins", "numpy"):
        raise TypeError
    return len(value)


def _number(node: ast.expr, names: Mapping[str, object]) -> int:
    match node:
        case ast.BinOp(left, sign, right):
            return int(_ARITHMETIC[type(sign)](_number(left, names), _number(right, names)))
        case ast.Call(ast.Name("len")):
            return _length(node, names)
    if type(value := _value(node, names)) is not int:
        raise TypeError
    return value


def _value(node: ast.expr, names: Mapping[str, object]) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.Attribute(owner, name):
            return vars(_value(owner, names))[name]
    raise TypeError
