"""Read a YAML file into a pydantic model, with errors that name the file, line and key."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from spatial_core.errors import InputError

from .recipe_text import recipe_text
from .respelling import models_in, plain_scalar, respelt

Key = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

# Far above real use. Aliases count each time they are used, so a file cannot expand past these.
_MAX_BYTES = 1 << 20
_MAX_VALUES = 50_000
_MAX_DEPTH = 30


@dataclass
class Document:
    """Plain YAML values, and the line on which each was written."""

    name: str
    content: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    texts: dict[Key, str] = field(default_factory=dict)  # Each single value as it was typed.
    _characters: int = 0

    @classmethod
    def read(cls, path: Path) -> "Document":
        try:
            with path.open("rb") as file:
                raw = file.read(_MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if len(raw) > _MAX_BYTES:
            raise InputError(f"{path} is over 1 MiB, too large for a recipe. Check the path.")
        return cls.parse(recipe_text(raw, path), str(path))

    @classmethod
    def parse(cls, text: str, name: str) -> "Document":
        document = cls(name)
        try:
            _require_shallow(text, name)
            node = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            cause = ", ".join(filter(None, (error.context, error.problem)))
            raise InputError(f"{name}, line {line}: {cause}. {_remedy(cause)}") from None
        except (yaml.YAMLError, RecursionError):
            raise InputError(f"{name} is not YAML text. Save it as plain UTF-8.") from None
        if node is not None:
            document.lines[()] = node.start_mark.line + 1
            document.content = document._convert(node, ())
        return document

    def validate(self, model: type[Model]) -> Model:
        if not isinstance(self.content, dict):
            keys = ", ".join(model.model_fields)
            raise self.error((), f"expected `key: value` lines, with keys from {keys}.")
        try:
            return model.model_validate(respelt(self, model))
        except ValidationError as error:
            first = min(error.errors(), key=_rank)
            raise self.error(first["loc"], _explain(first, model)) from None

    def error(self, key: Key, cause: str) -> InputError:
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self.lines), ())
        where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
        where = f"{where.removeprefix('.')}: " if where else ""
        return InputError(f"{self.name}, line {self.lines.get(known, 1)}: {where}{cause}")

    def _convert(self, node: yaml.Node, key: Key) -> Any:
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if len(self.lines) > _MAX_VALUES or len(key) > _MAX_DEPTH or self._characters > _MAX_BYTES:
            raise self.error(key[:1], "expands to far more than a recipe holds. Remove aliases.")
        if isinstance(node, yaml.ScalarNode):
            self.texts[key] = node.value
            return node.value if node.style else plain_scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            items = []
            for index, item in enumerate(node.value):
                self.lines[(*key, index)] = item.start_mark.line + 1
                items.append(self._convert(item, (*key, index)))
            return items
        mapping = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.error(key, "a key must be a plain name.")
            child = (*key, name.value)
            earlier = self.lines.get(child)
            self.lines[child] = name.start_mark.line + 1
            if earlier is not None:
                raise self.error(child, f"already given on line {earlier}. Keep only one.")
            mapping[name.value] = self._convert(item, child)
        return mapping


def suggest(word: str, choices: Sequence[str]) -> str:
    """A sentence that names the nearest choice, then one that lists them all."""
    nearest = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    guess = f"Did you mean `{nearest[0]}`? " if nearest else ""
    return f"{guess}Choose from {', '.join(choices)}."


def _remedy(cause: str) -> str:
    if r"'\t'" in cause:
        return "Indent with spaces, not tabs."
    if "alias" in cause or "'@'" in cause:
        return "Put quotes around a value that starts with * or @."
    return "Correct the YAML."


def _require_shallow(text: str, name: str) -> None:
    """Before the tree is built, which takes long for a file of brackets."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_DEPTH or count > _MAX_VALUES:
            raise InputError(
                f"{name} holds far more than a recipe does: the limits are {_MAX_VALUES:,} values "
                f"and {_MAX_DEPTH} levels. Name files by folder or pattern."
            )


def _rank(error: ErrorDetails) -> int:
    """Causes before effects: a newer version has unknown keys, and a typo leaves one missing."""
    if error["loc"] == ("version",) and error["type"] == "value_error":
        return 0
    return 1 if error["type"] == "extra_forbidden" else 2


def _explain(error: ErrorDetails, model: type[BaseModel]) -> str:
    if error["type"] == "extra_forbidden":
        for part in error["loc"][:-1]:
            if part in model.model_fields:
                model = next(models_in(model.model_fields[str(part)].annotation), model)
        return f"unknown key. {suggest(str(error['loc'][-1]), list(model.model_fields))}"
    if error["type"] == "missing":
        return "this key is required. Add it."
    if error["type"] == "value_error":
        return error["msg"].removeprefix("Value error, ")
    expected = (
        "Input should be `key: value` lines" if error["type"] == "model_type" else error["msg"]
    )
    return f"{expected.removeprefix('Input ')}; found {error['input']!r:.80}."
