"""What each release promised still holds. Names, arguments and flags may only be added.

`released.json` is `surface()` of version 0.1.0, and `released-0.2.json` that of 0.2.1. They are
records: never write them afresh.
"""

import inspect
import json
from pathlib import Path

import pytest
import typer

import gbe_jax
import gbe_jax.numpyro
from gbe_jax.cli import COMMANDS

REQUIRED = "required"
# Defaults that are now spelled otherwise, and mean what they meant in every released call.
RESPELLED = {("gbe_jax.simulate", "twins"): "None", ("gbe-jax simulate", "--twins"): "None"}
RESPELLED |= {(f"gbe-jax {name}", "--hexagonal-x"): "None" for name in COMMANDS}
RESPELLED |= {("gbe_jax.fit", "model"): "None", ("gbe-jax fit", "--model"): "None"}
RESPELLED |= {("gbe_jax.validate", "models"): "None", ("gbe-jax validate", "--models"): "None"}
RESPELLED |= {(f"gbe_jax.{x}.from_arrays", "symmetry"): "None" for x in ("Junctions", "GrainMap")}


def surface():
    """Every public name and command, with its parameters as [name, kind, default]."""
    found = {}
    for module in (gbe_jax, gbe_jax.numpyro):
        for name in module.__all__:
            found |= describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in COMMANDS.items():
        app = typer.Typer(add_completion=False)
        app.command()(command)
        found[f"gbe-jax {name}"] = list(flags(typer.main.get_command(app)))
    return found


def describe(name, value):
    """An object and, if the package defines its class, its public members."""
    is_exception = inspect.isclass(value) and issubclass(value, BaseException)
    owner = value if inspect.isclass(value) else type(value)
    # `inspect` would take the first argument of a static `__call__` for `self`.
    function = value.__call__ if value is gbe_jax.exact_hmc else value
    found = {name: parameters(function) if callable(value) and not is_exception else []}
    for base in owner.__mro__:
        if base.__module__.startswith("gbe_jax"):
            for member in {*vars(base), *getattr(base, "__annotations__", ())}:
                if not member.startswith("_"):
                    found |= describe(f"{name}.{member}", getattr(value, member, None))
        elif is_exception and base not in (Exception, BaseException, object):
            found[f"{name} is a {base.__name__}"] = []
    return found


def parameters(function):
    kinds = {"POSITIONAL_OR_KEYWORD": "positional", "KEYWORD_ONLY": "keyword"}
    return [
        [
            name,
            kinds.get(it.kind.name, "rest"),
            REQUIRED if it.default is it.empty else repr(it.default),
        ]
        for name, it in inspect.signature(function).parameters.items()
    ]


def flags(command):
    for it in command.params:
        default = REQUIRED if it.required else repr(it.default)
        if it.param_type_name == "argument":
            yield ["ARGUMENT", "positional", default]
        else:
            yield from ([flag, "switch" if it.is_flag else "keyword", default] for flag in it.opts)


def breaks(name, released, current):
    """How calls that were valid for the `released` parameters would fare otherwise now."""
    before, now = ([p for p in each if p[1] == "positional"] for each in (released, current))
    if [p[0] for p in before] != [p[0] for p in now[: len(before)]]:
        yield "the order of the positional arguments"
    known = {parameter: (kind, default) for parameter, kind, default in current}
    for parameter, kind, default in released:
        kinds = {kind, "positional"} if kind == "keyword" else {kind}
        kind_now, default_now = known.get(parameter, (None, None))
        if kind_now not in kinds:
            yield f"{parameter} is gone"
        elif (
            default not in (REQUIRED, default_now)
            and RESPELLED.get((name, parameter)) != default_now
        ):
            yield f"the default of {parameter}"
    was_required = [p[0] for p in released if p[2] == REQUIRED]
    for parameter, kind, default in current:
        if default == REQUIRED and kind != "rest" and parameter not in was_required:
            yield f"{parameter} is now required"


@pytest.mark.parametrize("record", ["released.json", "released-0.2.json"])
def test_released_names_arguments_and_flags_remain(record):
    released, current = json.loads(Path(__file__).with_name(record).read_text()), surface()
    assert not released.keys() - current.keys()
    broken = {name: list(breaks(name, released[name], current[name])) for name in released}
    assert not {name: faults for name, faults in broken.items() if faults}


def test_released_tuples_still_unpack():
    hmc = gbe_jax.exact_hmc
    assert hmc.State._fields == ("position",)
    assert hmc.Info._fields == ("num_bounces", "is_accepted", "is_capped", "is_divergent")


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, e: 0, True),
    ],
)
def test_the_comparison_allows_additions_alone(changed, is_broken):
    released = parameters(lambda a, b=1, *, c=2: 0)
    assert any(breaks("f", released, parameters(changed))) == is_broken
