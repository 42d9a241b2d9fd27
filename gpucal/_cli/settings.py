"""``--settings``: a file's values become the defaults of a command's flags."""

from typing import Any

from gpucal._base.errors import InputError
from gpucal._reading.settings import KEYS, applicable, flag_of, read_settings

_KEYS = {f"--{flag_of(key)}": key for key in KEYS}


def flags_by_key(command: Any) -> dict[str, Any]:
    return {_KEYS[name]: flag for flag in command.params for name in flag.opts if name in _KEYS}


def apply_settings(command: Any, context: Any, arguments: list[str]) -> list[str]:
    """The arguments that are left. ``--no-robust`` and its like undo a switch of the file."""
    flags = flags_by_key(command)
    undoing = {f"--no-{flag_of(key)}": key for key, flag in flags.items() if flag.is_flag}
    if not any(argument.startswith("--settings") for argument in arguments):
        return arguments
    rest = [argument for argument in arguments if argument not in undoing]
    given = command.make_parser(context).parse_args(args=list(rest))[0]
    if not isinstance(path := given.get("settings"), str) or context.resilient_parsing:
        return rest
    keys = [key for key, flag in flags.items() if flag.name in given]
    wanted = flags.keys() - {undoing[argument] for argument in arguments if argument in undoing}
    values = applicable(read_settings(path, keys, command.name), wanted)
    context.default_map = {
        flags[key].name: _as_typed(value, flags[key], path) for key, value in values.items()
    }
    if "columns" in values and "columns" in keys:  # each name is a setting of its own
        named = [setting.partition("=")[0].strip() for setting in given["column"]]
        others = (one for one in context.default_map["column"] if one.split("=")[0] not in named)
        return [*(f"--column={one}" for one in others), *rest]
    return rest


def _as_typed(value: Any, flag: Any, path: str) -> Any:
    """As on the command line."""
    if flag.is_flag:
        return value
    if isinstance(value, dict) and not flag.multiple:
        raise InputError(f"{path}: the command line needs {flag.opts[-1]} as a file's name")
    if isinstance(value, dict):
        return [f"{name}={_joined(item)}" for name, item in value.items()]
    items = value if isinstance(value, list) else [value]
    return [*map(str, items)] if flag.multiple else _joined(items)


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
