"""The base of every validated record: settings, and the metadata of stored files."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError


class Record(BaseModel):
    """An immutable record that refuses unknown fields and numbers that are not finite."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


def stored_as(name: str) -> Any:
    """Annotate a record's field that files hold under `name`, because a release stored it so."""
    return Field(alias=name)


def explain(error: ValidationError) -> str:
    """Describe the first fault of a failed validation as `key=value: reason`."""
    faults = error.errors()
    # A union adds the names of its members to the location.
    keys = [".".join(str(part) for part in fault["loc"] if not _is_type_name(str(part))) for fault in faults]
    reasons = [
        fault["msg"].removeprefix("Value error, ") for fault, key in zip(faults, keys, strict=True) if key == keys[0]
    ]
    reason = ", or ".join(dict.fromkeys(text.replace("Input should be", "must be") for text in reasons))
    key, value = keys[0], faults[0]["input"]
    if not key:
        return reason
    if isinstance(value, dict):  # A whole group of settings would be too long to show.
        return f"{key}: {reason}"
    return f"{key}={str(value)[:60]}: {reason}"


def _is_type_name(part: str) -> bool:
    return "[" in part or part.startswith("constrained-") or part in ("str", "int", "float", "bool")
