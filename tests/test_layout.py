"""The rules of docs/architecture.md, checked on the source without running it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted(ROOT.glob("gbe_jax/**/*.py"))
}

FOUNDATION = ("_version", "_precision", "_compilation", "threads", "errors")
# A part may import those before it.
ORDER = (
    *FOUNDATION,
    *("crystal", "data", "io", "fields", "herring", "mcmc", "inference", "posterior"),
    *("evaluation", "plotting", "numpyro", "fitting", "simulation", "cli", "__main__", "__init__"),
)
# The sampler knows no model, and the simulator shares no physics with what it tests.
ONLY = {
    "mcmc": (*FOUNDATION, "io.atomic"),
    "simulation": (*FOUNDATION, "crystal", "data", "fields.base"),
}


def imports(module, tree):
    """The full name of all that a module imports, wherever it does so."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            source = ".".join([*parents, *filter(None, [node.module])])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def forbidden(module, tree):
    part = module.split(".")[1]
    allowed = (part, *ONLY.get(part, ORDER[: ORDER.index(part)]))
    return [
        name
        for name in imports(module, tree)
        if name.partition(".")[0] == "gbe_jax"
        and (part, name) != ("cli", "gbe_jax")  # commands may use the public names
        and not f"{name}.".startswith(tuple(f"gbe_jax.{each}." for each in allowed))
    ]


def test_imports_point_one_way():
    assert not [(module, name) for module in TREES for name in forbidden(module, TREES[module])]


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("gbe_jax.data.junctions", "def read():\n    from gbe_jax.io import triples"),
        ("gbe_jax.data.junctions", "from ..io import triples"),
        ("gbe_jax.data.junctions", "from gbe_jax import fit"),
        ("gbe_jax.herring", "import gbe_jax"),
        ("gbe_jax.mcmc.chains", "import gbe_jax.crystal.symmetry"),
    ],
)
def test_an_import_the_wrong_way_is_noticed(module, source):
    assert forbidden(module, ast.parse(source))


def test_few_public_modules_lie_loose():
    assert len(list(ROOT.glob("gbe_jax/[!_]*.py"))) <= 5


@pytest.mark.parametrize("word", ["import_module", "__import__"])
def test_no_module_is_imported_by_a_string(word):
    assert not [module for module, tree in TREES.items() if word in ast.dump(tree)]
