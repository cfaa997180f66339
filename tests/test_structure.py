"""The public surface is pinned, imports point one way, and solvers know only the protocol."""

import ast
import graphlib
import importlib
import inspect
import re
from collections import Counter
from pathlib import Path

from scipy.sparse.linalg import LinearOperator

import fastel
from fastel import _penalties
from fastel._cli import build_parser

ROOT = Path(fastel.__file__).parent
PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = ["", ".preprocess", ".simulate", ".compat", ".compat.skimage", ".compat.astra"]
LAYERS = [
    {"_cli", "__main__", "compat"},
    {"_pipeline"},
    {"_volume", "_io"},
    {"_tuning", "preprocess", "simulate"},
    {"_solvers"},
    {"_methods", "_projectors", "_penalties"},
    {"_geometry", "_runtime", "_checks", "_progress", "_spelling", "_version"},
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
        foreign = [tuple, dict, *[LinearOperator] * issubclass(value, LinearOperator)]
        own = [kind for kind in value.__mro__ if kind.__module__.startswith("fastel")]
        inherited = {name for kind in foreign for name in dir(kind)} - {"H", "T"}
        inherited -= {name for kind in own for name in vars(kind)}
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
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = depth[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastel"):
                for alias in node.names:
                    target = f"{node.module}.{alias.name}".split(".")[1]
                    assert depth.get(target, own) >= own, f"{path} imports {target}"


def _modules():
    """Each module's name and syntax tree."""
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text())


def _imports(tree, known):
    """The modules that are imported anywhere in a tree, except for annotations alone."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom) and node.module in known:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in known else node.module
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from _imports(node, known)


def test_there_is_no_import_circle():
    trees = dict(_modules())
    graph = {name: set(_imports(tree, trees)) - {name} for name, tree in trees.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(trees)


def test_numerical_code_knows_neither_the_options_nor_the_report():
    for module, tree in _modules():
        if re.match(r"fastel\.(preprocess|_tuning|_solvers|_projectors|_penalties)", module):
            names = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(tree)}
            assert not names & {"Options", "Report", "report", "Request", "request"}, module


def test_only_the_penalties_ask_one_for_its_type():
    kinds = {"Builtin", *_penalties.BY_CLASS}
    for module, tree in _modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and not module.startswith("fastel._penalties"):
                words = set(re.findall(r"\w+", ast.unparse(node)))
                asks = getattr(node.func, "id", "")
                assert not (asks in ("isinstance", "issubclass") and words & kinds), module
                if asks in ("getattr", "hasattr", "type"):
                    assert "penalty" not in ast.unparse(node.args[0]), module


def test_no_type_name_is_defined_twice():
    names = [
        node.name.lstrip("_")
        for module, tree in _modules()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    ]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def _solver_sources():
    paths = [*ROOT.glob("_solvers/**/*.py"), *ROOT.glob("_tuning/**/*.py")]
    assert len(paths) > 20
    return ((path, node) for path in paths for node in ast.walk(ast.parse(path.read_text())))


def test_solvers_and_tuning_name_no_geometry():
    geometric = re.compile(
        r"geometry|Beam|Vectors|Projector|Planar|Volumetric|pixel_size|detector_spacing|angles"
    )
    protocol = {f"fastel._projectors{part}" for part in ("", ".protocol", ".response")}
    for path, node in _solver_sources():
        if isinstance(node, ast.ImportFrom) and re.search("_projectors|_geometry", node.module):
            assert node.module in protocol, f"{path} imports {node.module}"
        if isinstance(node, ast.Name | ast.Attribute | ast.alias):
            name = getattr(node, "id", None) or getattr(node, "attr", None) or node.name
            assert not geometric.search(name), f"{path}:{node.lineno} names {name}"


def test_solvers_and_tuning_use_no_other_objects_private_names():
    private = re.compile(r"_[A-Za-z]").match
    for path, node in _solver_sources():
        if isinstance(node, ast.Attribute) and private(node.attr):
            owner = getattr(node.value, "id", None)
            assert owner in ("self", "cls"), f"{path}:{node.lineno} uses {node.attr}"
        elif isinstance(node, ast.alias) and node.name not in ("_checks", "_simd"):
            assert not private(node.name), f"{path}:{node.lineno} imports {node.name}"
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            assert not private(str(getattr(node.args[1], "value", ""))), f"{path}:{node.lineno}"


def test_the_citation_is_of_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {fastel.__version__}\n" in citation


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
