"""Read a YAML file into a pydantic model, with errors that name the file, line and key."""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from spatial_core.errors import InputError

Key = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

# Far above real use. Aliases count each time they are used, so a file cannot expand past these.
_MAX_BYTES = 1 << 20
_MAX_VALUES = 50_000
_MAX_DEPTH = 30

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_LAYOUT_SPACES = re.compile(r"(?:^|(?<=[-:,]))[ \xa0]+", re.MULTILINE)
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass
class Document:
    """Plain YAML values, and the line on which each was written."""

    name: str
    content: Any = None
    lines: dict[Key, int] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Document":
        try:
            with path.open("rb") as file:
                raw = file.read(_MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if len(raw) > _MAX_BYTES:
            raise InputError(f"{path} is over 1 MiB, too large for a recipe. Check the path.")
        return cls.parse(_decode(raw, path), str(path))

    @classmethod
    def parse(cls, text: str, name: str) -> "Document":
        document = cls(name)
        try:
            node = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            cause = ", ".join(filter(None, (error.context, error.problem)))
            remedy = "Indent with spaces, not tabs." if r"'\t'" in cause else "Correct the YAML."
            raise InputError(f"{name}, line {line}: {cause}. {remedy}") from None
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
            return model.model_validate(self.content)
        except ValidationError as error:
            first = min(error.errors(), key=_rank)
            raise self.error(first["loc"], _explain(first, model)) from None

    def error(self, key: Key, cause: str) -> InputError:
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self.lines), ())
        where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
        where = f"{where.removeprefix('.')}: " if where else ""
        return InputError(f"{self.name}, line {self.lines.get(known, 1)}: {where}{cause}")

    def _convert(self, node: yaml.Node, key: Key) -> Any:
        if len(self.lines) > _MAX_VALUES or len(key) > _MAX_DEPTH:
            raise self.error(key[:1], "expands to far more than a recipe holds. Remove aliases.")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _plain_scalar(node.value)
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


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "")
    if not encoding and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    return _LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)


def _plain_scalar(text: str) -> Any:
    """By YAML 1.2. PyYAML's own 1.1 rules read 1e-2 as text, 010 as eight and `no` as false."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


def _rank(error: ErrorDetails) -> int:
    """Causes before effects: a newer version has unknown keys, and a typo leaves one missing."""
    if error["loc"] == ("version",) and error["type"] == "value_error":
        return 0
    return 1 if error["type"] == "extra_forbidden" else 2


def _explain(error: ErrorDetails, model: type[BaseModel]) -> str:
    if error["type"] == "extra_forbidden":
        for part in error["loc"][:-1]:
            if part in model.model_fields:
                model = next(_models_in(model.model_fields[str(part)].annotation), model)
        return f"unknown key. {suggest(str(error['loc'][-1]), list(model.model_fields))}"
    if error["type"] == "missing":
        return "this key is required. Add it."
    if error["type"] == "string_type" and isinstance(error["input"], int | float):
        return 'this is text, not a number. Put it in quotes, such as "061".'
    if error["type"] == "value_error":
        return error["msg"].removeprefix("Value error, ")
    expected = (
        "Input should be `key: value` lines" if error["type"] == "model_type" else error["msg"]
    )
    return f"{expected.removeprefix('Input ')}; found {error['input']!r:.80}."


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
