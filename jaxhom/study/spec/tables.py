"""Checking the tables of a study file, with messages that name the key and its near match."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from jaxhom._base.text import near_match

Checked = TypeVar("Checked", bound="Table")


def spelled(name: Any, known: Collection[str], what: str, aliases: Mapping[str, str] | None = None) -> str:
    """The entry of `known` that `name` is, in some letter case or by one of its lower-case `aliases`."""
    folded = str(name).strip().casefold()
    for entry in known:
        if entry.casefold() in (folded, folded.replace("-", "_").replace(" ", "_")):
            return entry
    if aliases and folded in aliases:
        return aliases[folded]
    raise ValueError(f"Unknown {what} {name!r}.{near_match(str(name), known)} Choose from: {', '.join(known)}.")


def respelled(
    table: Mapping[Any, Any], known: Collection[str], what: str, aliases: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """`table` with each key spelled as in `known`."""
    entries = {spelled(key, known, what, aliases): value for key, value in table.items()}
    if len(entries) < len(table):
        raise ValueError(f"A {what} is given twice among {', '.join(map(str, table))}. Keep one of each.")
    return entries


def one_of(*choices: str, **aliases: str) -> BeforeValidator:
    """Marks a string field that takes one of `choices`, in any letter case."""
    return BeforeValidator(lambda value: value if value is None else spelled(value, choices, "value", aliases))


def dotted(table: Any, ends: Collection[str] = (), prefix: str = "") -> dict[str, Any]:
    """`table` by dotted names, since TOML reads an unquoted phase.0.E as nested tables.

    A table whose keys are among `ends` is a value itself. Anything but a table has the empty name.
    """
    if not isinstance(table, Mapping) or (prefix and any(str(key).casefold() in ends for key in table)):
        return {prefix.rstrip("."): table}
    return {name: value for key in table for name, value in dotted(table[key], ends, f"{prefix}{key}.").items()}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"A number is needed, not {str(value).lower()}.")
    return value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**31)]


class Table(BaseModel):
    """A table whose keys may have any letter case."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)
    aliases: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            raise ValueError(f"A table of keys is needed, not {table!r}.")
        return cls._rearranged(respelled(table, cls.model_fields, "key", cls.aliases))

    @classmethod
    def _rearranged(cls, table: dict[str, Any]) -> dict[str, Any]:
        """The entries as the fields take them, for a table that users may write in several ways."""
        return table


def check(schema: type[Checked], tables: Mapping[str, Any]) -> Checked:
    """`tables` as an instance of `schema`, or a ValueError about the first mistake."""
    try:
        return schema.model_validate(tables)
    except ValidationError as errors:
        error = errors.errors()[0]
        place = ".".join(str(part) for part in error["loc"] if part not in ("[key]", ""))
        if error["type"] == "missing":
            raise ValueError(f"{place} is missing.") from None
        own = error["type"] == "value_error"
        message = str(error["ctx"]["error"]) if own else f"{error['msg']}; got {error['input']!r}."
        raise ValueError(f"{place}: {message}" if place else message) from None
