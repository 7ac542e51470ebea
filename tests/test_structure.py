import ast
import graphlib
import tomllib
from pathlib import Path

import kirchinv
from kirchinv.cli.catalogue import programs

PACKAGE = Path(kirchinv.__file__).parent
LAYERS = [
    {"flow_steps"},
    {"flow_checks", "flow_velocity"},
    {"flow", "__init__", *(file.stem for file in PACKAGE.glob("Mki*.py"))},
    {"flow_survey"},
    {"flow_project"},
    {"flow_sources", "flow_running"},
    {"api"},
    {"cli", "plots"},
    {"formats"},
    {"velocity"},
    {"imaging", "interpretation"},
    {"time_migration", "modeling", "processing"},
    {"beams"},
    {"summation"},
    {"problem"},
    {"rays"},
    {"acquisition", "jobs"},
    {"signals", "parallel"},
    {"compute"},
    {"parameters"},
    {"core"},
]


def imports():
    """Each module, with the modules of the package that it imports anywhere in its text."""
    modules = {".".join(file.relative_to(PACKAGE).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}
    for name, file in modules.items():
        named = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        found = {other for other in modules if f"kirchinv.{other}" in named}
        yield name, found | ({"__init__"} if "kirchinv" in named else set())


def test_imports_run_one_way():
    layer = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    graph = dict(imports())
    for module, used in graph.items():
        own = module.partition(".")[0]
        for other in {name.partition(".")[0] for name in used} - {own}:
            assert layer[other] > layer[own], f"{module} imports {other}"
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_every_program_is_installed_by_pip():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert project["scripts"] == {name: f"kirchinv.M{name[2:]}:main" for name in programs()}


def test_every_public_name_exists_and_is_documented():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    for name in kirchinv.__all__:
        assert getattr(kirchinv, name).__doc__ and f"## {name}\n" in page, name
