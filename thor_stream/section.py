"""The base of every group of settings."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator


class Section(BaseModel):
    """A table of a settings file. A misspelt key is an error, and each key's docstring is its description."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, given: Any) -> Any:
        """Case does not count in a word that is one of a few choices: `TAI` is `tai`."""
        if not isinstance(given, dict):
            return given
        tidied = dict(given)
        for name, value in given.items():
            if isinstance(value, str) and name in cls.model_fields:
                choices = _choices(cls.model_fields[name].annotation)
                tidied[name] = next((word for word in choices if str(word).lower() == value.strip().lower()), value)
        return tidied


def _choices(annotation: Any) -> tuple[Any, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(word for part in get_args(annotation) for word in _choices(part))
