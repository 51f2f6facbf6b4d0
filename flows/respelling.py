"""Bringing what people type in a recipe to the one spelling that its model takes."""

import re
from collections.abc import Iterator
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from spatial_core.errors import InputError

if TYPE_CHECKING:
    from .documents import Document, Key

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3}){1,9}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def plain_scalar(text: str) -> Any:
    """By YAML 1.2. PyYAML's own 1.1 rules read 1e-2 as text, 010 as eight and `no` as false."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def respelt(document: "Document", model: type[BaseModel]) -> Any:
    """The content with keys and choices in any case, and numbers quoted or with decimal commas.

    What cannot be made to fit is left for the model to refuse.
    """
    return _fitted(document, document.content, model, ())


def _fitted(document: "Document", given: Any, kind: Any, key: "Key") -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Annotated, Union, UnionType):
        return _fitted(document, given, arguments[0], key)
    if origin is list:
        if not isinstance(given, list):
            return _fitted(document, given, arguments[0], key)
        return [_fitted(document, item, arguments[0], (*key, n)) for n, item in enumerate(given)]
    if isinstance(given, dict):
        return _mapping(document, given, kind, key)
    if given is None or isinstance(given, list):
        return given
    if kind is str:
        return document.texts[key]  # Such as a collection's version 061.
    if kind is int and re.fullmatch(r"[1-9][0-9]{0,2}\.000", document.texts[key]):
        raise _ambiguous(document, key, "Write the whole number with no mark.")
    if isinstance(given, str) and (kind in (int, float, bool, Any) or origin is Literal):
        given = _scalar(document, given, kind, key)
    return int(given) if kind is int and isinstance(given, float) and given.is_integer() else given


def _mapping(document: "Document", given: dict[str, Any], kind: Any, key: "Key") -> dict[str, Any]:
    model = kind if isinstance(kind, type) and issubclass(kind, BaseModel) else None
    key_kind, item_kind = get_args(kind) or (str, Any)
    # The user's own names keep their case; the engine's settings and column roles do not.
    folds = model is not None or key_kind is not str or item_kind is Any
    mapping: dict[str, Any] = {}
    for typed, item in given.items():
        name = re.sub(r"[\s-]+", "_", typed.strip().lower()) if folds else typed
        if name in mapping:
            raise document.error((*key, typed), f"`{name}` is given twice. Keep only one.")
        if model is not None:
            name = name if name in model.model_fields else typed
            item_kind = model.model_fields[name].annotation if name in model.model_fields else None
        mapping[name] = _fitted(document, item, item_kind, (*key, typed))
        old, new = (*key, typed), (*key, name)
        if new != old:
            moved = {
                new + k[len(old) :]: n for k, n in document.lines.items() if k[: len(old)] == old
            }
            document.lines.update(moved)
    return mapping


def _scalar(document: "Document", typed: str, kind: Any, key: "Key") -> Any:
    word = typed.strip().lower().replace("−", "-")
    if word in get_args(kind):
        return word
    if kind in (bool, Any) and word in _SWITCHES:
        return _SWITCHES[word]
    if _THOUSANDS.fullmatch(word):
        if kind is int:
            return int(word.replace(",", ""))
        if word.count(",") == 1:
            raise _ambiguous(document, key, "Use a point or none.")
    value = plain_scalar(word.replace(",", "."))
    return typed if isinstance(value, str) or value is None else value


def _ambiguous(document: "Document", key: "Key", remedy: str) -> InputError:
    cause = f"{document.texts[key]} may have a decimal or a thousands mark."
    return document.error(key, f"{cause} {remedy}")
