"""The public surface is pinned, and imports point one way."""

import ast
import importlib
import inspect
from pathlib import Path

import fastel
from fastel._cli import build_parser

PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = ["", ".preprocess", ".simulate", ".compat", ".compat.skimage", ".compat.astra"]
LAYERS = [
    {"_cli", "__main__", "compat"},
    {"_scan"},
    {"_prepare"},
    {"_volume", "_io"},
    {"_reconstruct", "preprocess", "simulate"},
    {"_solvers"},
    {"_projectors", "_penalties"},
    {
        "_geometry",
        "_geometry3d",
        "_checks",
        "_progress",
        "_threads",
        "_spelling",
        "_jit",
        "_launch",
        "_simd",
        "_version",
    },
]


def describe(name, value):
    """A line for a function or attribute, and for each public member of a class or module."""
    if callable(value):
        parameters = inspect.signature(value).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        yield f"{name}{inspect.Signature(bare)}"
    else:
        yield name
    if inspect.isclass(value):
        inherited = {*dir(tuple), *dir(dict)} - set(vars(value))
        for member in sorted(
            {*dir(value), *getattr(value, "__dataclass_fields__", ())} - inherited
        ):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(value, member, None))


def surface():
    for suffix in MODULES:
        module = importlib.import_module(f"fastel{suffix}")
        for name in sorted(module.__all__):
            yield from describe(f"fastel{suffix}.{name}", getattr(module, name))
    yield from describe(
        "fastel.compat.tomopy.algorithm", importlib.import_module("fastel.compat.tomopy").algorithm
    )
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield f"fastel {command} {' '.join(action.option_strings) or action.dest.upper()}"


def test_the_public_surface_is_as_pinned():
    """Lines may be added to the file, but none of a release may change or go."""
    assert list(surface()) == PINNED.read_text().splitlines()


def test_imports_point_down_the_layers():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    root = Path(fastel.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = depth[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastel"):
                for alias in node.names:
                    target = f"{node.module}.{alias.name}".split(".")[1]
                    assert depth.get(target, own) >= own, f"{path} imports {target}"


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
