import re

from tests.support import CHECKOUT

# A package may import itself and those on later rows.
LAYERS = [
    {"commands"},
    {"report", "evaluation"},
    {"io"},
    {"estimators"},
    {"smoothing"},
    {"solver"},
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
