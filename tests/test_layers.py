import re

from tests.support import CHECKOUT

# A package may import itself and those on later rows.
LAYERS = [
    {"commands"},
    {"study"},
    {"jobs"},
    {"report", "evaluation"},
    {"io"},
    {"estimators"},
    {"calibration"},
    {"smoothing", "solver"},
    {"model"},
    {"sphere"},
    {"runtime"},
    {"errors", "version"},
]


def test_imports_point_only_down():
    depth = {package: row for row, packages in enumerate(LAYERS) for package in packages}
    root = CHECKOUT / "narm_cli"
    imports = [
        (path.relative_to(root), imported)
        for path in root.glob("*/**/*.py")
        for imported in re.findall(r"(?:from|import) narm_cli\.(\w+)", path.read_text("utf-8"))
    ]
    assert len(imports) > 100
    assert [(path, name) for path, name in imports if depth[name] < depth[path.parts[0]]] == []


def test_the_layers_are_the_packages_and_those_of_the_docs():
    packages = {path.parent.name for path in CHECKOUT.glob("narm_cli/*/__init__.py")}
    assert packages == set().union(*LAYERS[:-1])
    rows = re.findall(
        r"^\| (`\w+/`.*?) \|", (CHECKOUT / "docs/architecture.md").read_text("utf-8"), re.M
    )
    assert [set(re.findall(r"\w+", row)) for row in rows] == LAYERS[:-1]


def test_only_commands_know_click():
    users = [p for p in CHECKOUT.glob("narm_cli/**/*.py") if "import click" in p.read_text("utf-8")]
    assert {path.parent.name for path in users} == {"commands"}
