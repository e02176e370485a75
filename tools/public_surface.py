"""Describe what users may rely on, and find what a later description no longer offers.

A description is a flat dict. Its keys are paths, such as `jaxrel.form`, `jaxrel.form().beta` for an attribute
of the result, `jaxrel assess --out` and `study buried-pipe: analysis.n`. Its values are plain JSON.
"""

import dataclasses
import importlib
import inspect
import re
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import pydantic
import typer

import jaxrel
from jaxrel.cli.app import build_app
from jaxrel.examples import examples
from jaxrel.files.studies.frame import KINDS, module_of
from jaxrel.pipelines import JointModel

Entries = Iterator[tuple[str, Any]]

MODULES = [
    "jaxrel",
    "jaxrel.fuzzy",
    "jaxrel.files.inspection",
    "jaxrel.files.joint_table",
    "jaxrel.report.plots",
    "jaxrel.workflows",
]
MODULES += [f"jaxrel.pipelines{part}" for part in ("", ".planning", ".buried", ".renewal", ".maintenance")]
# Users read these and never make them, so their constructors are not promised.
RESULTS = {
    *("Result", "SamplingResult", "Optimum", "FuzzyResponse", "FuzzyResult", "Inspection", "JointTable"),
    *("JointAssessment", "Clusters", "ToolCalibration", "DigPlan", "Dig", "Front", "Caution", "Shortfall"),
    *("NoPlanFits", "Curves", "Sensitivities", "Renewals", "MaintenancePlan"),
    *("AssessmentResults", "PlanResults", "StudyResults"),
}
_REQUIRED = "required"
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def describe() -> dict[str, Any]:
    """The public surface of the jaxrel that is imported."""
    entries = [entry for module in MODULES for entry in _module(module)]
    entries += [(f"status {s.name}", int(s.code)) for s in vars(jaxrel.Status).values() if _is_status(s)]
    entries += [(f"example {name}", None) for name in examples()]
    entries += _command("jaxrel", typer.main.get_command(build_app()))
    for kind in KINDS:
        entries += _keys(f"study {kind}: ", module_of(kind, "jaxrel.files.studies").STUDY)
    # The model fills in whatever its tables require, so a user need give nothing.
    entries += [(key, None if value == _REQUIRED else value) for key, value in _keys("model: ", JointModel)]
    return dict(entries)


def breaks(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """What worked with `old` and does not with `new`. Additions are allowed, unless they must be given."""
    found = []
    for path, before in old.items():
        if path not in new:
            found.append(f"{path} is gone")
        elif isinstance(before, dict):
            found += [f"{path}: {problem}" for problem in _argument_breaks(before, new[path] or {})]
        elif before not in (None, _REQUIRED, new[path]) or (new[path] == _REQUIRED != before):
            found.append(f"{path} was {before}, and is {new[path]}")
    for path in new.keys() - old.keys():
        if new[path] == _REQUIRED and re.sub(r"[ .][^ .]+$", "", path) in old:
            found.append(f"{path} is new, and required")
    return found


def _argument_breaks(old: Mapping[str, list[str]], new: Mapping[str, list[str]]) -> Iterator[str]:
    for place, (name, (kind, default)) in enumerate(old.items()):
        if kind.startswith("VAR_"):  # its name is the function's own affair
            if kind not in [other for other, _ in new.values()]:
                yield f"*{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        elif new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new[name][0]}"
        elif kind in _POSITIONAL and list(new).index(name) != place:
            yield f"{name} has moved"
        elif default not in (_REQUIRED, new[name][1]):
            yield f"the default of {name} was {default}, and is {new[name][1]}"
    for name, (kind, default) in new.items():
        if name not in old and default == _REQUIRED and not kind.startswith("VAR_"):
            yield f"{name} is new, and required"


def _is_status(value: Any) -> bool:
    return isinstance(value, jaxrel.Status)


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "jaxrel"


def _module(module: str) -> Entries:
    found = importlib.import_module(module)
    for name in found.__all__:
        path, thing = f"{module}.{name}", getattr(found, name)
        if inspect.isclass(thing):
            yield path, None if name in RESULTS else _arguments(thing)
            yield from _attributes(path, thing, ())
        elif callable(thing):
            yield path, _arguments(thing)
            yield from _held(f"{path}()", _hints(thing).get("return"), ())
        else:
            yield path, None
            if isinstance(thing, Mapping | tuple | list):
                yield from ((f"{path}[{member}]", None) for member in thing)


def _arguments(function: Any) -> dict[str, list[str]] | None:
    """Each argument's kind and default, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class, which takes anything
        return None
    return {p.name: [p.kind.name, _default(p.default)] for p in parameters if p.name != "self"}


def _default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return _REQUIRED
    return repr(value) if isinstance(value, int | float | str | tuple | list | None) else "an object"


def _hints(thing: Any) -> dict[str, Any]:
    try:
        return typing.get_type_hints(thing)
    except NameError:  # a name that is imported only for the type checker
        return getattr(thing, "__annotations__", {})


def _held(path: str, annotation: Any, seen: tuple[type, ...]) -> Entries:
    """The attributes of the classes in an annotation. Those of a public class are under its own name."""
    for part in typing.get_args(annotation):
        yield from _held(path, part, seen)
    if inspect.isclass(annotation) and _is_ours(annotation) and annotation not in seen:
        exported = (name for module in MODULES for name in importlib.import_module(module).__all__)
        if path.endswith("()") or annotation.__name__ not in exported:
            yield from _attributes(path, annotation, seen)


def _attributes(path: str, kind: type, seen: tuple[type, ...]) -> Entries:
    names, hints = set[str](), _hints(kind)
    for base in kind.__mro__:
        if _is_ours(base):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if not dataclasses.is_dataclass(base):
                assigned = re.findall(
                    r"^\s*(self\.[\w., ]+)(?::.*)? = ", inspect.getsource(base), re.MULTILINE
                )
                names |= set(re.findall(r"self\.(\w+)", " ".join(assigned)))
        elif base.__module__ == "builtins" and base is not object:
            yield f"{path} is a {base.__name__}", None
    if issubclass(kind, pydantic.BaseModel):
        names -= set(dir(pydantic.BaseModel))
    # Only JAX calls the methods of a pytree.
    for name in sorted(name for name in names if not name.startswith(("_", "tree_"))):
        member = inspect.getattr_static(kind, name, None)
        if name in hints or not callable(getattr(kind, name, None)):
            yield f"{path}.{name}", None
            hint = _hints(member.fget).get("return") if isinstance(member, property) else hints.get(name)
            yield from _held(f"{path}.{name}", hint, (*seen, kind))
        else:
            yield f"{path}.{name}", _arguments(getattr(kind, name))
    # A distribution takes its keywords through **parameters.
    for form in (
        *getattr(kind, "_moment_forms", ()),
        getattr(kind, "_natives", ()),
        getattr(kind, "_defaults", ()),
    ):
        if form:
            yield f"{path} takes {', '.join(form)}", None


def _command(path: str, command: Any) -> Entries:
    yield path, None
    places = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        names = [f"#{places.index(parameter) + 1}"] if parameter in places else parameter.opts
        for name in names:
            yield f"{path} {name}", _REQUIRED if parameter.required else _default(parameter.default)
            if parameter not in places:
                use = "stands alone" if parameter.is_flag else "takes a value"
                yield f"{path} {name} {use}{', repeatedly' * parameter.multiple}", None
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", inner)


def _keys(prefix: str, annotation: Any) -> Entries:
    """The keys of a TOML file with their defaults, and the words that they may take."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from ((f"{prefix[:-1]} = {word}", None) for word in typing.get_args(annotation))
    elif parts := typing.get_args(annotation):
        for part in parts:
            yield from _keys(prefix, part)
    elif inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        yield prefix[:-1], None
        for name, field in annotation.model_fields.items():
            yield from _keys(f"{prefix}{name}.", field.annotation)
            yield prefix + name, _REQUIRED if field.is_required() else _default(field.default)
