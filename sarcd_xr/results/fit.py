"""What a detector measured on its scene, as a frozen record. This module imports no NumPy."""

from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Self, get_args, get_origin, get_type_hints

from sarcd_xr.errors import InputError

#: The units in which an input can be read.
UnitName = Literal["intensity", "amplitude", "db"]
UNITS: tuple[str, ...] = get_args(UnitName)
_hints: Any = cache(get_type_hints)


def _typed(kind: Any, value: Any) -> Any:
    """A JSON value as the type that its field declares."""
    if value is None or type(value) is kind:
        return value
    if get_origin(kind) is UnionType:
        return _typed(next(k for k in get_args(kind) if k is not NoneType), value)
    if isinstance(kind, type) and is_dataclass(kind):
        types = _hints(kind)
        return kind(**{name: _typed(types[name], item) for name, item in value.items()})
    inner = get_args(kind) or (Any,)
    if isinstance(value, dict):
        return {name: _typed(inner[-1], item) for name, item in value.items()}
    if isinstance(value, list):
        return tuple(_typed(inner[0], item) for item in value)
    return float(value) if kind is float else value


def learnt(*depends_on: str, default: Any = MISSING, by_variable: bool = False) -> Any:
    """A field that is measured on the scene. ``like=`` lends it while these stay the same.

    They name options, other fields, or ``"main"``, ``"variables"`` and ``"dates"`` of the input.
    With ``by_variable``, the field is a dict whose keys are the names of variables.
    """
    metadata = {"depends_on": depends_on, "by_variable": by_variable}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The fields that plots and exports may read. A detector's own subclass adds the rest.

    A field holds numbers, text, tuples, dicts or frozen dataclasses of these. Values take their
    stored form at once, so a new fit and one that was read back behave alike.
    """

    #: Raise it when the stored fields change their meaning, and extend `migrated`.
    version: ClassVar[int] = 1

    #: The unit in which the input was read.
    unit: str | None = None
    #: The dates of the two periods, if the detector compares two.
    before: tuple[Any, ...] = ()
    after: tuple[Any, ...] = ()
    #: The dates that were passed over as the default ends, for want of data.
    blank: tuple[str, ...] = learnt(default=())
    #: What the screening mends in every tile: values from a low to a high one, and what takes their
    #: place; and the polarisations and dates that are left out for their interference.
    repairs: tuple[tuple[float | None, ...], ...] = ()
    jammed: tuple[tuple[str, ...], ...] = ()
    #: ``"optical"`` or ``"sar"`` for each image, the first being ``before`` and the last ``after``.
    sensors: tuple[str, ...] = ("sar",)
    tile: int | None = None
    halo: int | None = None

    def __post_init__(self) -> None:
        from sarcd_xr.results.record import plain

        types = _hints(type(self))
        for name, value in plain(self).items():
            object.__setattr__(self, name, _typed(types[name], value))

    @property
    def seen(self) -> tuple[str, ...]:
        """For a result that is carried on: the dates that it has taken in."""
        return ()

    @classmethod
    def migrated(cls, stored: dict[str, Any], version: int) -> dict[str, Any]:
        """Stored fields of an earlier version as today's. Version 0 is that of release 0.1.0."""
        return stored

    @classmethod
    def of(cls, result: Any) -> Self:
        """The fit that a result records."""
        from sarcd_xr.results.record import read_record

        record = read_record(result)
        version, names = record.get("fit_version", 0), {f.name for f in fields(cls)}
        if cls is not Fit and version > cls.version:
            raise InputError(f"This result is from sarcd-xr {record['version']}. Upgrade to it.")
        try:
            stored = cls.migrated(record.get("fitted", {}), version)
            return cls(**{name: value for name, value in stored.items() if name in names})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The fitted values in this result's attrs['sarcd'] are damaged ({error}). Use the "
                "result as it was written, or run the detector again."
            ) from error

    @classmethod
    def earlier(cls, like: Any) -> Self | None:
        """The whole fit of ``like=``, if that was given, for a fit with no `learnt` field."""
        return None if like is None else cls.of(like)

    def entries(self) -> dict[str, Any]:
        """What goes into the record. Shared fields that say nothing are left out."""
        unset = {f.name for f in fields(Fit) if getattr(self, f.name) == f.default}
        kept = {name: value for name, value in vars(self).items() if name not in unset}
        return {"fit_version": self.version, "fitted": kept}
