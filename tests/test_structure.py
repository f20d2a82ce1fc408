"""One name means one thing, and no module imports itself by way of others."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxenc as je

pytestmark = pytest.mark.quick
PACKAGE = Path(je.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def test_no_two_classes_share_a_name():
    classes = (node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert len(counts) > 100 and not [name for name, count in counts.items() if count > 1]


def test_imports_form_no_circle():
    """Those inside functions, and those for type checking alone, count too."""
    imports = {
        name: {
            module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if module in MODULES
        }
        for name, tree in MODULES.items()
    }
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("jaxenc.policies.file") < order.index("jaxenc.policies.policy")
