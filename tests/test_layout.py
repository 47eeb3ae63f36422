"""The rules of docs/architecture.md, checked on the source without running it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted(ROOT.glob("gbe_jax/**/*.py"))
}

PRIVATE = ("_version", "_precision", "_compilation", "_pytrees")
FOUNDATION = (*PRIVATE, "threads", "errors")
# A part may import those before it.
ORDER = (
    *FOUNDATION,
    *("crystal", "data", "io", "basis", "herring", "cusps", "mcmc", "observations", "paper"),
    *("inference", "posterior", "evaluation", "plotting", "numpyro", "api", "simulation"),
    *("cli", "__main__", "__init__"),
)
# The sampler knows no model, and the simulator shares no physics with what it tests.
ONLY = {
    "mcmc": (*FOUNDATION, "io.writers.atomic"),
    "simulation": (*FOUNDATION, "crystal", "data", "basis.field"),
}
MODELS = {"symmetric", "misorientation", "additive", "traces"}
FIELDS = {"Expansion", "AdditiveField"}
LITERALS = ast.Constant | ast.Tuple | ast.List | ast.Set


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


def questions_of_the_model(tree):
    """The comparisons with a model's name, and the tests of a field's class."""

    def words(*nodes):
        parts = [part for node in nodes for part in ast.walk(node)]
        return {str(getattr(x, key, "")) for x in parts for key in ("id", "attr", "value")}

    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            names = [x for x in (node.left, *node.comparators) if isinstance(x, LITERALS)]
            # A cusp, a figure and an option of a figure can be called "misorientation" too.
            is_other = "kind" in words(node) or (
                isinstance(node.left, ast.Constant) and isinstance(node.ops[0], ast.In | ast.NotIn)
            )
            if words(node) & FIELDS or (words(*names) & MODELS and not is_other):
                yield node
        elif isinstance(node, ast.Call) and words(node.func) & {"isinstance", "issubclass"}:
            yield from [node] * bool(words(node.args[1]) & FIELDS)
        elif isinstance(node, ast.Match):
            patterns = words(*(case.pattern for case in node.cases))
            if patterns & FIELDS or (patterns & MODELS and "kind" not in words(node.subject)):
                yield node


def test_only_the_engine_asks_which_model_a_fit_is():
    asking = {
        module
        for module, tree in TREES.items()
        if not module.startswith("gbe_jax.inference.") and any(questions_of_the_model(tree))
    }
    assert asking <= {
        "gbe_jax.evaluation.verdict",  # cautions against the additive model
        "gbe_jax.evaluation.validation",  # compares the models that it is given
        "gbe_jax.numpyro.design",  # takes any field, and learns a prior for the engine's
    }


@pytest.mark.parametrize(
    "source",
    [
        "fit.settings['model'] != 'additive'",
        "name in ('symmetric', 'traces')",
        "isinstance(fit.field, Expansion | None)",
        "type(field) is additive.AdditiveField",
        "match model:\n    case 'misorientation': pass",
    ],
)
def test_such_a_question_is_noticed(source):
    assert any(questions_of_the_model(ast.parse(source)))


def test_in_the_engine_only_the_assembly_knows_the_kinds_of_observation():
    kinds = "normals", "angles", "traces", "triples", "sections"
    prefixes = tuple(f"gbe_jax.observations.{kind}." for kind in kinds)
    knowing = {
        module
        for module, tree in TREES.items()
        if module.startswith("gbe_jax.inference.")
        and any(f"{name}.".startswith(prefixes) for name in imports(module, tree))
    }
    assert knowing == {"gbe_jax.inference.assembly"}


def test_the_tests_stand_apart_from_the_benchmarks():
    for path in ROOT.glob("tests/**/*.py"):
        names = imports("tests", ast.parse(path.read_bytes()))
        assert not [name for name in names if name.startswith("benchmarks")], path


def test_few_public_modules_lie_loose():
    assert len(list(ROOT.glob("gbe_jax/[!_]*.py"))) <= 5


@pytest.mark.parametrize("word", ["import_module", "__import__"])
def test_no_module_is_imported_by_a_string(word):
    assert not [module for module, tree in TREES.items() if word in ast.dump(tree)]
