import ast
import graphlib
import re

from tests.common import ROOT, output_of, python

LAYERS = [
    "numerics",
    "core",
    "methods",
    "latent",
    "models",
    "densities",
    "inference",
    "studies",
    "frontend",
    "datasets",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_folder_imports_only_from_those_above_it():
    folders = {path.parent.name for path in (ROOT / "brjax").glob("*/__init__.py")}
    assert folders == set(LAYERS)
    for level, layer in enumerate(LAYERS):
        for path in (ROOT / "brjax" / layer).rglob("*.py"):
            for module in imported_modules(path):
                package, *inner = module.split(".")
                assert package != "brjax" or inner[0] in LAYERS[: level + 1], (path, module)


def private_members(path):
    """Those that a file's classes define, and those that its code takes from other objects."""
    defined, taken = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                names = getattr(member, "targets", None) or [getattr(member, "target", member)]
                defined |= {getattr(name, "id", getattr(name, "name", "")) for name in names}
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            if ast.unparse(node.value) not in ("self", "cls", "super()", "sys"):
                taken.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
    return defined, taken - {"_replace", "_asdict", "_fields"}  # a named tuple's are public


def test_no_package_uses_the_private_names_of_another():
    package = ROOT / "brjax"
    for paths in [package.glob("*.py"), *((package / layer).rglob("*.py") for layer in LAYERS)]:
        members = {path: private_members(path) for path in paths}
        own = set().union(*(defined for defined, _ in members.values()))
        for path, (_, taken) in members.items():
            assert taken <= own, path
            assert not any(re.match(r"brjax.*\._[a-z]", name) for name in imported_modules(path))


def test_there_is_no_circle_of_imports():
    paths = [path for layer in LAYERS for path in (ROOT / "brjax" / layer).rglob("*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    needs = {
        name: {own for full in imported_modules(path) for own in (full, full.rpartition(".")[0])}
        for name, path in modules.items()
    }
    assert set(modules) < set(graphlib.TopologicalSorter(needs).static_order())


def test_the_array_layer_is_light_and_no_global_setting_changes():
    code = """
import sys, jax, numpy as np
before = dict(jax.config.values)
import brjax
estimate = brjax.fit(brjax.models.GLM("poisson"), np.arange(4.0), np.ones((4, 1)))
assert abs(estimate.params["beta"] - np.log(1.5)) < 1e-12
heavy = {"pandas", "formulaic", "matplotlib", "optax", "narwhals"} & set(sys.modules)
assert not heavy, heavy
result = brjax.glm("y ~ 1", {"y": [0, 1, 2, 3]}, family="poisson")
assert abs(result.params["Intercept"] - np.log(1.5)) < 1e-12
assert abs(result.predict()[0] - 1.5) < 1e-12
assert all(jax.config.values[name] == value for name, value in before.items())
print("done")
"""
    assert output_of(python(code)).strip() == "done"
