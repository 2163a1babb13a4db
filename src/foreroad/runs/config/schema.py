"""Checking plain config values against the signatures that will receive them, and building objects from them."""

import dataclasses
import inspect
import os
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from foreroad.aliases import as_taken, taken
from foreroad.errors import InputError, unknown
from foreroad.settings import is_plain, options, plain_value, sizes_of
from foreroad.sizes import check_size, note_size
from foreroad.yaml_files import flatten
from foreroad.yaml_values import Typed, as_text, untyped

TARGET = "_target_"


def locate(name: Any, key: str) -> Any:
    """Import the class or function with the dotted `name`. Errors name the config `key` that it came from."""
    module, _, attribute = str(name).rpartition(".")
    try:
        found = import_module(module)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"{key}: cannot import '{name}' ({error}); is its folder on PYTHONPATH?") from None
    if not callable(getattr(found, attribute, None)):
        raise InputError(
            f"{key}: {unknown('class', attribute, (n for n in dir(found) if n[0].isupper()), module + '.')}"
        )
    return getattr(found, attribute)


def _constructor(target: Callable[..., Any]) -> Any:
    return inspect.getattr_static(target, "__init__") if isinstance(target, type) else target


def _has_signature(target: Callable[..., Any]) -> bool:
    """Many classes that are written in C, such as `datetime.timedelta`, have none, and check their own arguments."""
    try:
        inspect.signature(target)
    except ValueError:
        return False
    return True


def _parameters(target: Callable[..., Any]) -> dict[str, tuple[Any, Any]]:
    """The type and default of each parameter."""
    if not _has_signature(target):
        return {"**": (Any, None)}
    written = _constructor(target)
    try:
        hints = typing.get_type_hints(written)
    except NameError:  # annotations that name what is imported only for type checkers
        hints = {}
    parameters = list(inspect.signature(target).parameters.values())
    if isinstance(target, type) and inspect.unwrap(written) is not written:  # a wrapper may list aliases too
        parameters = list(inspect.signature(inspect.unwrap(written)).parameters.values())[1:]
    return {
        "**" if one.kind == one.VAR_KEYWORD else one.name: (hints.get(one.name, Any), one.default)
        for one in parameters
        if one.kind != one.VAR_POSITIONAL
    }


def accepted(target: str, values: dict[str, Any]) -> dict[str, Any]:
    """Those of a section's `values` that the class with the dotted name `target` takes."""
    parameters = _parameters(locate(target, TARGET))
    kept = {
        name: value for name, value in values.items() if "**" in parameters or taken(name, parameters) in parameters
    }
    for name in kept.keys() & parameters.keys():
        if dataclasses.is_dataclass(settings := parameters[name][0]) and isinstance(kept[name], dict):
            known = {field.name for field in dataclasses.fields(settings)}
            kept[name] = {key: value for key, value in kept[name].items() if key in known}
    return kept


def _by_type(value: Any, hint: Any) -> Any:
    """`value` with the typed text wherever `hint` takes a path or a name, and else, where it says, with the number."""
    allowed = options(hint)
    if isinstance(value, int | float) and Any not in allowed:
        takes_text = any(one is str or (isinstance(one, type) and issubclass(one, os.PathLike)) for one in allowed)
        takes_number = bool({int, float, bool} & set(allowed))
        if takes_text and (not takes_number or (isinstance(value, Typed) and value.is_zero_padded)):
            return as_text(value)
        return untyped(value)
    for origin, inner in ((typing.get_origin(one), typing.get_args(one)) for one in allowed):
        if inner and isinstance(value, list) and origin in (list, tuple, set, Sequence):
            hints = (
                inner if origin is tuple and len(inner) == len(value) and ... not in inner else inner[:1] * len(value)
            )
            return list(map(_by_type, value, hints))
        if inner and isinstance(value, dict) and origin in (dict, Mapping):
            return {name: _by_type(item, inner[1]) for name, item in value.items()}
    return value


def settled(values: Any, target: Any = None) -> Any:
    """A section without `Typed` numbers: each is the typed text if its key takes a path or a name, and else the number.

    Args:
        values: The section. Whatever is wrong with it is left for `arguments` to refuse.
        target: The class that takes its keys, unless it has a `_target_`.
    """
    if isinstance(values, list):
        return [settled(item, target) for item in values]
    if not isinstance(values, dict):
        return untyped(values)
    if TARGET in values:
        with suppress(InputError):
            target = locate(values[TARGET], TARGET)
    parameters, found = _parameters(target) if target else {}, {}
    for name, value in values.items():
        hint = parameters.get(taken(name, parameters), (Any,))[0]
        found[name] = settled(_by_type(value, hint), next(filter(dataclasses.is_dataclass, options(hint)), None))
    return found


def _value(value: Any, hint: Any, key: str, build: bool) -> Any:
    value = _by_type(value, hint)
    if isinstance(value, dict) and TARGET in value and not any(typing.get_origin(one) is dict for one in options(hint)):
        return instantiate(value, key) if build else check(value, key)
    settings = next((option for option in options(hint) if dataclasses.is_dataclass(option)), None)
    if settings is not None and not (value is None and type(None) in options(hint)):
        return structure(settings, value, key)  # type: ignore[arg-type]
    plain = [option for option in options(hint) if is_plain(option)]
    if not plain or plain == [type(None)]:
        return value
    return plain_value(value, tuple(plain), key)


def arguments(target: Callable[..., Any], values: Any, key: str, build: bool = False) -> dict[str, Any]:
    """Check a config section against the signature of `target`, and return it as keyword arguments.

    Args:
        target: The class or function that will be called.
        values: The section. Its sub-sections become the dataclasses that the signature asks for.
        key: The section's dotted name, for error messages.
        build: Whether sub-sections with a `_target_` are built too, and not only checked.

    Raises:
        InputError: If a key is unknown or missing, or a value has the wrong type.
    """
    if not isinstance(values, dict):
        raise InputError(f"{key}: expected a section of keys, got {values!r}")
    parameters, prefix = _parameters(target), f"{key}." if key else ""
    values = as_taken(settled(values, target) if build else values, parameters)
    for name in values:
        if name not in parameters and name != TARGET and "**" not in parameters:
            raise unknown("key", name, parameters, prefix)
    for name, (_, default) in parameters.items():
        if default is inspect.Parameter.empty and name != "**" and name not in values:
            raise InputError(f"{prefix}{name}: is required")
    found = {
        name: _value(value, parameters.get(name, (Any,))[0], prefix + name, build)
        for name, value in values.items()
        if name != TARGET
    }
    for name, size in sizes_of(_constructor(target)).items():
        check_size(found.get(name), size, prefix + name)
        note_size(prefix + name, found.get(name), parameters[name][1])
    return found


def structure(target: Callable[..., Any], values: Any, key: str, build: bool = False) -> Any:
    """Call `target` with a section's checked `arguments`. Any `InputError` that it raises is prefixed with `key`."""
    checked = arguments(target, values, key, build)
    try:
        return target(**checked)
    except InputError as error:
        first = str(error).split()[0].rstrip(":")
        raise InputError(f"{key}{'.' if first in _parameters(target) else ': '}{error}" if key else error) from None
    except (TypeError, ValueError, OverflowError) as error:
        if _has_signature(target):
            raise
        raise InputError(f"{key}: {error}") from None


def _target(values: Any, key: str) -> Any:
    if not isinstance(values, dict) or TARGET not in values:
        raise InputError(f"{key}: needs a {TARGET} that names its class")
    return locate(values[TARGET], f"{key}.{TARGET}")


def check(values: Any, key: str) -> Any:
    """Check a section against the class that its `_target_` names, without building it. Returns the section."""
    arguments(_target(values, key), values, key)
    return values


def instantiate(values: Any, key: str) -> Any:
    """Build the class that a section's `_target_` names from its other keys."""
    return structure(_target(values, key), values, key, build=True)


def plain(value: Any) -> Any:
    """Convert settings to dicts and lists, which YAML, JSON and a weights-only checkpoint can hold."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else untyped(value)


def defaults_of(target: Callable[..., Any]) -> dict[str, Any]:
    """The arguments of `target` that have defaults, as a config section."""
    return plain({name: one for name, (_, one) in _parameters(target).items() if one is not inspect.Parameter.empty})


def differences(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> dict[str, tuple[Any, Any]]:
    """The old and the new value of each dotted key that differs between two configs. A missing one is None."""
    before, after = flatten(old, prefix), flatten(new, prefix)
    return {key: (before.get(key), after.get(key)) for key in before | after if before.get(key) != after.get(key)}
