"""Imports follow the layer order, and the adapters use only public names."""

import ast
import importlib
import inspect
import re
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent
ADAPTERS = sorted(path.name for path in (ROOT / "adapters").glob("khk_*"))
PUBLIC_MODULES = [
    "khk_compile",
    *(f"khk_compile.{name}" for name in ("api", "cartan", "ir", "passes")),
]
# An import may go to its own layer, or to one further down this list.
LAYERS = [
    "cli __main__ __init__",
    "api",
    "driver io",
    "passes",
    "synthesis",
    "cartan mapping",
    "optimize",
    "target",
    "core",
    "ir",
    "gates drawing pauli utils",
    "linalg",
    "errors tolerances",
]


def iterate_imports(path):
    """Yield (module, name) for each import of a `khk_*` module at any depth of the file `path`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("khk_"):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name.startswith("khk_"))


def iterate_core_imports():
    """Yield (importing module, imported name) for `khk_compile`, as tuples of name components."""
    for path in (ROOT / "khk_compile").rglob("*.py"):
        importer = path.relative_to(ROOT).with_suffix("").parts
        for module, name in iterate_imports(path):
            yield importer, tuple(f"{module}.{name}".split("."))


def test_no_module_imports_from_a_higher_layer():
    layer_indices = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    upward_imports = [
        (importer, target)
        for importer, target in iterate_core_imports()
        if target[0] != "khk_compile"
        or layer_indices.get(target[1], 0) < layer_indices[importer[1]]
    ]
    assert upward_imports == []


@pytest.mark.parametrize("level", [2, 3])
def test_sibling_packages_have_no_import_cycle(level):
    edges = {(importer[:level], target[:level]) for importer, target in iterate_core_imports()}
    sibling_edges = [(a, b) for a, b in edges if a != b and a[:-1] == b[:-1]]
    graph = nx.DiGraph(sibling_edges)
    is_package = lambda name: ROOT.joinpath(*name).is_dir()  # noqa: E731
    cycles = [group for group in nx.strongly_connected_components(graph) if len(group) > 1]
    assert [group for group in cycles if any(map(is_package, group))] == []


def test_modules_have_no_import_cycle():
    module_paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for package in [ROOT / "khk_compile", *(ROOT / "adapters" / name for name in ADAPTERS)]
        for path in package.rglob("*.py")
    }
    graph = nx.DiGraph(
        (
            importer.removesuffix(".__init__"),
            imported if {imported, f"{imported}.__init__"} & set(module_paths) else module,
        )
        for importer, path in module_paths.items()
        for module, name in iterate_imports(path)
        for imported in [f"{module}.{name}"]
    )
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_adapter_imports_only_public_names(adapter):
    private_imports = [
        (path.name, module, name)
        for path in (ROOT / "adapters" / adapter).rglob("*.py")
        for module, name in iterate_imports(path)
        if not module.startswith(adapter)
        and not (
            module in PUBLIC_MODULES and name in ("", *importlib.import_module(module).__all__)
        )
    ]
    assert private_imports == []


def test_no_directory_has_more_than_21_modules():
    module_counts = Counter(path.parent for path in (ROOT / "khk_compile").rglob("[!_]*.py"))
    assert [directory.name for directory, count in module_counts.items() if count > 21] == []


@pytest.mark.parametrize("package", [*PUBLIC_MODULES, *ADAPTERS])
def test_each_public_function_has_an_args_section(package):
    module = importlib.import_module(package)
    functions = {n: f for n in module.__all__ if inspect.isfunction(f := getattr(module, n))}
    assert [name for name, function in functions.items() if "Args:" not in function.__doc__] == []


@pytest.mark.parametrize("package", [*PUBLIC_MODULES, *ADAPTERS])
def test_each_public_name_has_a_doctest(package):
    module = importlib.import_module(package)
    values = {name: getattr(module, name) for name in module.__all__}
    documented = {n: v for n, v in values.items() if callable(v) or inspect.ismodule(v)}
    assert [name for name, value in documented.items() if ">>>" not in (value.__doc__ or "")] == []


@pytest.mark.parametrize("package", [*PUBLIC_MODULES, *ADAPTERS])
def test_each_public_name_is_in_a_guide_or_the_reference(package):
    pages = [*ROOT.glob("docs/guides/*.md"), *ROOT.glob("docs/reference/*.md")]
    text = "".join(page.read_text() for page in pages)
    code_words = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))))
    assert set(importlib.import_module(package).__all__) - code_words == set()
