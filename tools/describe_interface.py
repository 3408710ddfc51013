"""Describes what programs can rely on: Python names, flags, routes and CSV columns.

    python -m tools.describe_interface > tests/released/VERSION.json

Run it at each release. The tests hold every later commit to each description that is stored.
"""

import dataclasses
import inspect
import io
import json
import tempfile
from importlib import import_module
from typing import Any

import typer

import kwsfst
import kwsfst.evaluation
from kwsfst.cli.main import COMMANDS
from kwsfst.web.server import create_app

# The imports that the manual shows, or showed in any release.
DOCUMENTED = {
    "kwsfst": kwsfst.__all__,
    "kwsfst.confidence.feedback": ["rerank"],
    "kwsfst.confidence.fusion": ["fuse"],
    "kwsfst.confidence.nbest": ["NBestRescorer"],
    "kwsfst.confidence.normalise": ["decide", "kst", "sum_to_one"],
    "kwsfst.confidence.sausage_crf": ["SausageCrf"],
    "kwsfst.confidence.single_method": ["ScoreBy"],
    "kwsfst.confidence.term_crf": ["MaxEnt", "TermCrf"],
    "kwsfst.evaluation": kwsfst.evaluation.__all__,
    "kwsfst.formats.hit_lists": ["read_hits", "write_hits"],
    "kwsfst.formats.kwlist": ["read_kwlist"],
    "kwsfst.formats.lexicon": ["read_lexicon"],
    "kwsfst.lattice.sausage": ["sausage_lattice"],
    "kwsfst.marks": ["Marks"],
    "kwsfst.query.g2p": ["G2P"],
    "kwsfst.web.limits": ["Limits"],
    "kwsfst.web.server": ["create_app", "serve"],
}


def parameters(thing: Any) -> str:
    """A signature with no types or defaults' values, such as "path jobs= * replace="; empty if it has none."""
    try:
        listed = inspect.signature(thing).parameters.values() if callable(thing) else ()
    except ValueError:
        return ""
    words: list[str] = []
    for each in listed:
        if each.kind == each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(stars + each.name + "=" * (each.default is not each.empty))
    return " ".join(words)


def python_names() -> dict[str, str]:
    found = {}
    for module, names in DOCUMENTED.items():
        for name in names:
            thing = getattr(import_module(module), name)
            found[f"{module}:{name}"] = parameters(thing)
            if inspect.isclass(thing):
                ours = [vars(base) for base in thing.__mro__ if base.__module__.startswith("kwsfst")]
                members = {member for held in ours for member in held if not member.startswith("_")}
                found |= {f"{module}:{name}.{member}": parameters(getattr(thing, member)) for member in sorted(members)}
    return found


def flags() -> dict[str, str]:
    """Each command's arguments and options. Those that may be left out end in "="."""
    found = {}
    for name in (name for names in COMMANDS.values() for name in names):
        app = command = import_module(f"kwsfst.cli.{name}").command
        if not isinstance(command, typer.Typer):
            app = typer.Typer(add_completion=False)
            app.command()(command)
        built: Any = typer.main.get_command(app)
        for program, each in getattr(built, "commands", {"": built}).items():
            words = [flag + "=" * (not p.required) for p in each.params for flag in (*p.opts, *p.secondary_opts)]
            found[f"{name} {program}".strip()] = " ".join(words)
    return found


def served_and_written() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        lattices = [kwsfst.Lattice.from_words("call", [("card", 0.0, 1.0)])]
        index, table = kwsfst.Index.build(f"{folder}/calls.idx", lattices), io.StringIO()
        kwsfst.write_hits(index.search("card"), table, "csv")
        described, info = create_app(index).openapi(), index.info()
    routes = {
        f"{method.upper()} {path}": " ".join(p["name"] + "=" * (not p["required"]) for p in route.get("parameters", []))
        for path, methods in described["paths"].items()
        for method, route in methods.items()
    }
    fields = {name: " ".join(each.get("properties", {})) for name, each in described["components"]["schemas"].items()}
    options = dataclasses.fields(import_module("kwsfst.formats.source").ReadOptions)
    fields |= {"Index.info": " ".join(info), "read_lattices": " ".join(option.name for option in options)}
    return {"routes": routes, "fields": fields, "csv": table.getvalue().splitlines()[0]}


def describe() -> dict[str, Any]:
    return {"python": python_names(), "flags": flags(), **served_and_written()}


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
