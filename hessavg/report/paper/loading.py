"""Reads the files of experiments. A fault is reported with its key and its line."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pydantic
import yaml

from hessavg.errors import InputError
from hessavg.files import packaged_folder
from hessavg.report.paper.experiments import Experiment, FigureSpec, PanelSpec, Part, Rows, Settings

Place = tuple[str | int, ...]  # keys and positions, from the top of a file

_SUITE = "comparison"  # its file has another format
_OF_A_PART = Part.model_fields.keys() - Experiment.model_fields.keys()


@functools.cache
def load_experiments() -> dict[str, Experiment]:
    """Those of the paper's report: each file in experiments/ that extends no other."""
    files = [_File.read(path) for path in packaged_files().values()]
    found = [file.experiment() for file in files if "extends" not in file.content]
    return {own.name: own for own in sorted(found, key=lambda own: (own.order, own.name))}


def packaged_files() -> dict[str, Path]:
    paths = sorted(packaged_folder("experiments").glob("*.yaml"))
    return {path.stem: path for path in paths if path.stem != _SUITE}


def load_own(path: Path) -> Experiment:
    return _File.read(path).experiment(is_own=True)


def file_with_lines(path: Path, settings: Settings, complaint: str) -> str:
    """The file, with the line of each of a run's `settings` that a complaint about it names."""
    words = {word.rstrip(".") for word in re.findall(r"[\w.]+", complaint)}
    lines = set()
    for key, value in _entries(yaml.compose(_File.read(path).text)):
        written = str(key.value).rstrip("?")
        for name in {written, f"optimizer.{written}"} & words & settings.keys():
            given = yaml.safe_load(yaml.serialize(value))
            if given == settings[name] or (isinstance(given, list) and settings[name] in given):
                lines.add(key.start_mark.line + 1)
    return ", ".join([str(path), *(f"line {line}" for line in sorted(lines))])


def _entries(node: yaml.Node) -> Iterator[tuple[yaml.Node, yaml.Node]]:
    """Each key with its value, at any depth."""
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield key, value
            yield from _entries(value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _entries(item)


@dataclasses.dataclass(frozen=True)
class _File:
    path: Path
    text: str
    content: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "_File":
        try:
            text = path.read_text(encoding="utf-8-sig")
            content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        except UnicodeDecodeError as error:
            raise InputError(f"{path} is not in UTF-8. Save it so.") from error
        except yaml.YAMLError as error:
            raise InputError(f"{path} is no YAML: {' '.join(str(error).split())}.") from error
        if not isinstance(content, dict):
            raise InputError(f"{path} must hold keys, such as methods and rows.")
        return cls(path, text, content)

    def experiment(self, is_own: bool = False) -> Experiment:
        content: dict[str, Any] = {"name": self.path.stem, "title": self.path.stem} | self.content
        only_parts = content.pop("only_parts", None) if "extends" in content else None
        if not ("parts" in content or "extends" in content) and content.get("methods"):
            # The keys of its one part may stand at the top.
            own = {key: content.pop(key) for key in _OF_A_PART & content.keys()}
            part = {"name": self.path.stem.replace(" ", "_"), "title": content["title"]} | own
            content["parts"] = [self._checked(Part, part)]
        if not isinstance(only_parts, list | None):
            raise self._fault(("only_parts",), "must be a list of names")
        experiment = _with_defaults(self._checked(Experiment, content))
        if experiment.extends is not None:
            experiment = self._extended(experiment, only_parts)
        elif is_own and not (experiment.parts and experiment.methods):
            raise self._fault(("methods",), "is missing. Name some, or write extends")
        for place, kind, name, known in _references(experiment, is_own):
            if name not in known:
                raise self._fault(place, f"names the {kind} {name}, {_instead(name, known)}")
        return experiment

    def _checked(self, model: Any, content: Mapping[str, Any]) -> Any:
        try:
            return model(**{str(key): value for key, value in content.items()})
        except pydantic.ValidationError as error:
            # A misspelt key also leaves one missing, and is the better one to name.
            first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        if first["type"] == "extra_forbidden":
            raise self._fault(
                first["loc"], f"is not a key, {_instead(str(first['loc'][-1]), _keys())}"
            )
        if first["type"] == "missing":
            raise self._fault(first["loc"], "is missing", keeps_last=True)
        wanted = first["msg"].replace("Input should be", "must be")
        raise self._fault(first["loc"], f"{wanted[0].lower()}{wanted[1:]}; got {first['input']!r}")

    def _extended(self, own: Experiment, only_parts: list[str] | None) -> Experiment:
        """The packaged tables and figures with further rows. The paper's claims stay behind."""
        bases = {
            name: base
            for name, base in load_experiments().items()
            if base.parts and not base.parts[0].is_theory
        }
        if own.extends not in bases:
            raise self._fault(
                ("extends",), f"names {own.extends}, {_instead(str(own.extends), bases)}"
            )
        base = bases[own.extends]
        parts = {part.name: part for part in base.parts if not part.instances}
        for name in only_parts or ():
            if name not in parts:
                raise self._fault(("only_parts",), f"names {name}, {_instead(name, parts)}")
        for name in own.methods.keys() & base.methods.keys():
            raise self._fault(("methods", name), f"is a method of {base.name}. Choose another name")

        def with_rows(part: Part) -> Part:
            inherited = [
                r.model_copy(update={"is_inherited": True}) for r in part.rows or base.rows
            ]
            return part.model_copy(update={"rows": [*own.rows, *inherited]})

        kept = [with_rows(parts[name]) for name in only_parts or parts]
        figures = [
            figure.model_copy(update={"panels": panels})
            for figure in base.figures
            if (
                panels := [
                    _widened(p, own) for p in figure.panels if p.part in (only_parts or parts)
                ]
            )
        ]
        merged = {
            "about": own.about or base.about,
            "methods": base.methods | own.methods,
            "published_ranking": base.published_ranking,
            "parts": [*kept, *own.parts],
            "figures": [*own.figures, *figures],
        }
        return _with_defaults(own.model_copy(update=merged))

    def _fault(self, place: Place, complaint: str, keeps_last: bool = False) -> InputError:
        """Pydantic's places end with the name of a type, so only the keys of the file are named."""
        node, found = yaml.compose(self.text), []
        line = 1
        for step in place:
            children: dict[Any, Any] = {}
            if isinstance(node, yaml.MappingNode):
                children = {key.value: (key, value) for key, value in node.value}
            elif isinstance(node, yaml.SequenceNode):
                children = {index: (value, value) for index, value in enumerate(node.value)}
            if step not in children:
                break
            start, node = children[step]
            found.append(step)
            line = start.start_mark.line + 1
        named = place if keeps_last or not found else found
        key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in named)
        return InputError(f"{self.path}, line {line}: {key.lstrip('.')} {complaint}.")


def _with_defaults(own: Experiment) -> Experiment:
    """A row for each method, a title and a figure for each part, and a part for each panel."""
    rows = own.rows or [Rows(method=name) for name in own.methods]
    parts = [part.model_copy(update={"title": part.title or part.name}) for part in own.parts]

    def placed(figure: FigureSpec) -> FigureSpec:
        first = parts[0].name if parts else ""
        panels = [p.model_copy(update={"part": p.part or first}) for p in figure.panels]
        return figure.model_copy(update={"panels": panels})

    figures = list(map(placed, own.figures))
    if "figures" not in own.model_fields_set:
        figures = [
            FigureSpec(
                name=part.name,
                panels=[PanelSpec(part=part.name, column=c.label) for c in part.columns],
            )
            for part in parts
        ]
    return own.model_copy(update={"rows": rows, "parts": parts, "figures": figures})


def _widened(panel: PanelSpec, own: Experiment) -> PanelSpec:
    """With room for the user's methods."""
    only = {k: [*v, *own.methods] if k == "method" else v for k, v in panel.only.items()}
    return panel.model_copy(
        update={"only": only, "best": panel.best and panel.best + len(own.methods)}
    )


def _references(own: Experiment, is_own: bool) -> Iterator[tuple[Place, str, str, Iterable[str]]]:
    """Each name that the file uses: its place, its kind, and the names that there are."""
    parts = {part.name: [column.label for column in part.columns] for part in own.parts}
    columns = [label for labels in parts.values() for label in labels]
    methods = [*own.methods, *(name for part in own.parts for name in part.methods)]
    for number, rows in enumerate(own.rows):
        yield ("rows", number, "method"), "method", rows.method, methods
        for label in rows.columns or ():
            yield ("rows", number, "columns"), "column", label, columns
    for number, part in enumerate(own.parts):
        for rows in part.rows or own.rows:
            yield ("parts", number, "rows"), "method", rows.method, own.methods | part.methods
    for number, figure in enumerate(own.figures if is_own else ()):  # ours draw each other's parts
        for index, panel in enumerate(figure.panels):
            place = "figures", number, "panels", index
            yield (*place, "part"), "part", panel.part, parts
            if panel.column:
                yield (*place, "column"), "column", panel.column, parts[panel.part]
    for number, claim in enumerate(own.claims):
        for name in claim.parts or ():
            yield ("claims", number, "parts"), "part", name, parts
        for side, selector in (("a", claim.a), ("b", claim.b or {})):
            for name in selector.get("method", ()):
                yield ("claims", number, side), "method", name, methods
            for name in selector.get("column", ()):
                yield ("claims", number, side), "column", name, columns


def _keys() -> set[str]:
    schema = Experiment.model_json_schema()
    return {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}


def _instead(name: str, known: Iterable[str]) -> str:
    known = list(dict.fromkeys(known))
    if close := difflib.get_close_matches(str(name), [own for own in known if own != name], 1):
        return f"which may stand for {close[0]}"
    return f"and there are only {', '.join(known)}" if len(known) < 30 else "or not in this place"
