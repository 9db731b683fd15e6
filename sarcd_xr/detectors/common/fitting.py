"""One call of a detector: its resolved options, and what ``like=`` lends to its fit.

A field of a fit that is `learnt` names what it depends on. That may be an option, another field, or
one of these facts about the input:

``"main"``
    The name of the main variable.
``"variables"``
    The names of all the variables.
``"dates"``
    The dates, of which any subset counts as the same.

``like=`` lends the value if all of them are the same, and otherwise it is learnt again. This module
imports no NumPy.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from typing import Any, Generic, TypeVar, cast

from sarcd_xr.detectors.common.options import Keyword, revived
from sarcd_xr.errors import InputError, warn
from sarcd_xr.results.fit import Fit

FitType = TypeVar("FitType", bound=Fit)
T = TypeVar("T")
_log = logging.getLogger("sarcd_xr")
_CURRENT: ContextVar["Fitting[Any]"] = ContextVar("fitting")


class Fitting(Generic[FitType]):
    """Gathers a fit, value by value. A detector gets its own from `current`."""

    def __init__(
        self,
        kind: type[FitType],
        keywords: Mapping[str, Keyword],
        passed: Mapping[str, Any],
        like: Any = None,
        method: str | None = None,
    ) -> None:
        from sarcd_xr.results.record import read_record

        self._kind, self._keywords = kind, keywords
        self._needs = {f.name: f.metadata for f in fields(kind) if "depends_on" in f.metadata}
        self._record: dict[str, Any] = {"given": {}} if like is None else read_record(like, method)
        self._lender = None if like is None else kind.of(like)
        self._values: dict[str, Any] = {}
        self._lent: set[str] = set()
        self._has_warned = False
        #: What was passed or inherited. The rest takes its default.
        self.options = self._inherited(passed) | {
            name: value
            for name, value in passed.items()
            if value is not None or not (name in keywords and keywords[name].option.overrides)
        }
        #: The value of every option that the call uses, and the names of those that follow from
        #: the others.
        self.given = {n: self.options.get(n, k.default) for n, k in keywords.items()}
        self.implied: list[str] = []
        self.data: dict[str, list[str]] = {}
        #: ``mask=`` as it was opened, the outline of the site, and whether the detector has taken
        #: them up.
        self.mask: Any = None
        self.site: Any = None
        self.is_masked = False
        #: The clean stack, and whether the call carries a state on.
        self.stack: Any = None
        self.is_continued = False
        self._mended = {name: list(self.assumed(name) or ()) for name in ("repairs", "jammed")}

    @staticmethod
    def current() -> "Fitting[Any]":
        """That of the detector which is running. Outside any, it lends nothing."""
        return _CURRENT.get(None) or Fitting(Fit, {}, {})

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def _inherited(self, passed: Mapping[str, Any]) -> dict[str, Any]:
        if self._lender is None:
            return {}
        found = {}
        for name, keyword in self._keywords.items():
            option = keyword.option
            value = self._record["given"].get(name, option.formerly)
            is_known = name in self._record["given"] or option.formerly is not None
            is_kept = option.model or option.fixed or option.overrides
            if is_known and is_kept and name not in self._record.get("implied", ()):
                found[name] = revived(keyword, value)
                # A fit that declares no learnt field of its own cannot be learnt again in part.
                if option.fixed and len(self._needs) == 1 and passed.get(name, value) != value:
                    raise InputError(
                        f"like= was fitted with {name}={value!r}, and does not hold for "
                        f"{passed[name]!r}. Leave out one of the two."
                    )
        return found

    def default(self, name: str, value: T) -> T:
        """An option whose default is ``value`` in this call, as it follows from other options."""
        is_unset = self.given[name] is None and self._keywords[name].default is None
        if is_unset or name not in self.options:
            self.given[name] = value
        if self.given[name] == value:
            self.implied.append(name)
        return cast(T, self.given[name])

    def assumed(self, name: str) -> Any:
        """How ``like=`` read its input, such as its ``unit``, for input that does not say."""
        return getattr(self._lender, name, None)

    def require(self, **layout: Any) -> None:
        """Note fields that describe the input, without which nothing of ``like=`` would hold."""
        self.note(**layout)
        theirs = {name: self.assumed(name) for name in layout}
        if self._lender is not None and theirs != layout:
            was, now = (" and ".join(f"{n} {v}" for n, v in d.items()) for d in (theirs, layout))
            raise InputError(
                f"like= was fitted on {was}, but these images have {now}. Pass images of the same "
                "kind, or leave out like=."
            )

    def note(self, **values: Any) -> None:
        """Add fields that are not learnt, and on which learnt ones may depend."""
        self._values |= values

    def sees(self, variables: Sequence[Any], dates: Sequence[str] | None = None) -> None:
        """Note the facts about the input. The main variable comes first."""
        self.data["variables"] = [str(name) for name in variables]
        if dates is not None and any("dates" in n["depends_on"] for n in self._needs.values()):
            self.data["dates"] = list(dates)

    def value(self, name: str, measure: Callable[[], T], given: T | None = None) -> T:
        """A learnt field: as ``given`` by an option, else as lent, else as measured."""
        if given is not None:
            self.note(**{name: given})
            return given
        self.values([name], lambda: {name: measure()})
        return cast(T, self._values[name])

    def values(self, names: Sequence[str], measure: Callable[[], Mapping[str, Any]]) -> None:
        """Fields that are measured together. The first is `learnt`, and speaks for all."""
        if self._lends(names[0]):
            self._values |= {name: self._borrowed(name) for name in names}
        else:
            self._values |= measure()

    def each(
        self, name: str, variables: Sequence[str], measure: Callable[[str], T]
    ) -> dict[str, T]:
        """A learnt field that has a value for each variable."""
        lent = (self._lends(name) and self._borrowed(name)) or {}
        if not set(variables) <= set(lent):
            self._lent.discard(name)
        found = {n: lent[n] if n in lent else measure(n) for n in variables}
        self.note(**{name: found})
        return found

    def fit(self, **values: Any) -> FitType:
        """All that was gathered, and these further fields."""
        self.note(**values)
        return self._kind(**self._values)

    def mends(self, repairs: Sequence[Any], jammed: Sequence[Any] = ()) -> None:
        """Add what the screening found. The first repair of some values holds."""
        for name, found in (("repairs", repairs), ("jammed", jammed)):
            known = self._mended[name]
            known += [new for new in found if not any(new[:2] == old[:2] for old in known)]

    def mended(self, name: str) -> tuple[Any, ...]:
        """The field ``repairs`` or ``jammed``, with what ``like=`` lends."""
        return tuple(self._mended[name])

    def completed(self, fit: Fit) -> Fit:
        """A fit, with what was passed over or mended while it was gathered."""
        mended: dict[str, Any] = {name: self.mended(name) for name in self._mended}
        return replace(fit, blank=self._values.get("blank", ()), **mended)

    def require_again(self, name: str) -> None:
        """Raise if ``like=`` was made with an input that its record could not keep."""
        if self._is_missing(name):
            raise InputError(
                f"like= was fitted with other {name}, which this call needs. Pass the same "
                f"{name}=, or leave out like=."
            )

    def _is_missing(self, name: str) -> bool:
        is_input = name in self._keywords and self._keywords[name].option.is_input
        return is_input and self.given[name] is None and bool(self._record["given"].get(name))

    def _lends(self, name: str) -> bool:
        is_stored = name in self._record.get("fitted", ()) or hasattr(Fit, name)
        if self._lender is None or not is_stored:
            return False
        needs = self._needs[name]["depends_on"]
        unlike = [need for need in needs if not self._is_same(need)]
        for missing in filter(self._is_missing, needs):
            # It cannot be learnt again, so it is lent unless it would have no meaning.
            if any(n not in self._keywords or self._keywords[n].option.fixed for n in unlike):
                self.require_again(missing)
            self.given[missing], unlike = self._record["given"][missing], []
        if unlike:
            self._tell(name, unlike)
        else:
            self._lent.add(name)
        return not unlike

    def _tell(self, name: str, unlike: list[str]) -> None:
        _log.info("like=: %s is learnt again, for other %s", name, " and ".join(unlike))
        if {"main", "variables"} & set(unlike) and not self._has_warned:
            self._has_warned = True
            warn(
                f"like= was fitted on {self._variables_of_like()}, and these images have "
                f"{self.data['variables']}, so what depends on that is learnt again from them. To "
                "reuse it all, pass the same variables."
            )

    def _variables_of_like(self) -> list[str]:
        """Its variables. A lone one with no polarisation's name may go by that of ours."""
        from sarcd_xr.io.clean.names import POLARISATIONS

        ours = self.data.get("variables", [])
        theirs: list[str] = self._record.get("data", {}).get("variables", ours)
        is_named = {*ours[:1], *theirs[:1]} <= {*POLARISATIONS}
        is_alias = ours and 1 in (len(ours), len(theirs)) and not is_named
        return [*ours[:1], *theirs[1:]] if is_alias else theirs

    def _borrowed(self, name: str) -> Any:
        value = getattr(self._lender, name)
        stored = self._record.get("data", {}).get("variables")
        if stored and value and name in self._needs and self._needs[name]["by_variable"]:
            names = dict(zip(stored, self._variables_of_like(), strict=True))
            return {names.get(key, key): item for key, item in value.items()}
        return value

    def _is_same(self, name: str) -> bool:
        from sarcd_xr.detectors.common.orbits import same_passes
        from sarcd_xr.results.record import plain

        if name in ("main", "variables"):
            ours, theirs = self.data.get("variables", []), self._variables_of_like()
            return ours[:1] == theirs[:1] and (name == "main" or set(ours) == set(theirs))
        if name == "dates":
            known = self._record.get("data", {}).get("dates")
            return bool(known) and -1 not in same_passes(self.data["dates"], known)
        if name in self._values:
            return name in self._lent or bool(
                plain(self._values[name]) == plain(self.assumed(name))
            )
        keyword = self._keywords[name]
        if keyword.option.is_input:
            return self.options.get(name) is None
        return bool(plain(self.given[name]) == self._record["given"].get(name, keyword.default))
