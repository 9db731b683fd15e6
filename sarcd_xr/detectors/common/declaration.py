"""A detector is declared once. This module imports no NumPy."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args, get_origin

import sarcd_xr
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import NOT_KEPT, Keyword, Mask, keywords_of, revived
from sarcd_xr.detectors.common.sites import on_tree
from sarcd_xr.errors import InputError, overheard_warnings
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.variables import Variable

F = TypeVar("F", bound=Callable[..., Any])
#: A function, or ``"module:function"`` for one that is imported when it is first drawn.
Drawing = Callable[..., Any] | str | None


class Declaration(NamedTuple):
    function: Callable[..., Any]
    keywords: Mapping[str, Keyword]
    fit: type[Fit]
    variables: Mapping[str, Variable]
    examples: tuple[str, ...]
    drawings: Mapping[str, Drawing]
    needs_one_orbit: bool

    @property
    def takes_images(self) -> bool:
        """Whether further images may follow the first argument."""
        parameters = inspect.signature(self.function).parameters.values()
        return any(p.kind is p.VAR_POSITIONAL for p in parameters)

    @property
    def takes_state(self) -> bool:
        """Whether ``state=`` takes an earlier result, which the call carries on."""
        return "state" in self.keywords and self.keywords["state"].option.is_state

    def drawing(self, name: str) -> Callable[..., Any] | None:
        from pkgutil import resolve_name

        found = self.drawings[name]
        return resolve_name(found) if isinstance(found, str) else found


_DECLARED: dict[str, Declaration] = {}
#: The public names that are modules of `detectors`.
_OURS = sorted({*dir(sarcd_xr)} & {path.stem for path in Path(__file__).parents[1].iterdir()})


def declared(name: object) -> Declaration | None:
    """The detector of that name, which is the package's or was declared in this process."""
    if name in _OURS:
        getattr(sarcd_xr, str(name))
    return _DECLARED.get(str(name))


def declarations() -> dict[str, Declaration]:
    found = {name: declared(name) for name in [*_OURS, *_DECLARED]}
    return {name: declaration for name, declaration in found.items() if declaration}


def declare(
    fit: type[Fit],
    variables: Mapping[str, Variable],
    *,
    examples: tuple[str, ...] = ("scenes/ -o changes.zarr",),
    panel: Drawing = None,
    steps: Drawing = None,
    combines_orbits: bool = False,
) -> Callable[[F], F]:
    """Make a function a detector: a method of ``.sarcd`` and a command, with checked options.

    Parameters
    ----------
    fit
        The type of what it measures on a scene, which ``like=`` reuses.
    variables
        What it returns. A filter, which returns images, declares none.
    examples
        What follows ``sarcd NAME`` in the command's help.
    panel
        ``panel(ax, fit, given)`` draws the fit beside the map in `plot`.
    steps
        ``steps(result, stack, row, col)`` gives `plot_pixel` the dates and, for each variable of
        the clean stack, the pixel's values and its fitted levels in dB.
    combines_orbits
        Whether it takes a series of several orbits. If not, and it has the option ``orbit``, it
        maps each orbit of a tree's site apart.
    """

    def decorate(function: F) -> F:
        function = _with_mask(function)
        name, keywords = function.__name__, keywords_of(function)
        if name in dir(sarcd_xr) and function.__module__ != f"sarcd_xr.detectors.{name}":
            raise InputError(f"sarcd_xr.{name} exists. Give your detector another name.")
        of_series = recorded(function, keywords, fit, decides=bool(variables))

        @wraps(function)
        def of_any(*args: Any, **options: Any) -> Any:
            from sarcd_xr.results.trees import is_tree

            if args and is_tree(args[0]):
                return on_tree(_DECLARED[name], args[0], args[1:], options)
            return of_series(*(_own_data(arg) for arg in args), **options)

        run, drawings = checked(cast(F, of_any)), {"panel": panel, "steps": steps}
        one_orbit = "orbit" in keywords and not combines_orbits
        _DECLARED[name] = Declaration(run, keywords, fit, variables, examples, drawings, one_orbit)
        return run

    return decorate


def _own_data(thing: Any) -> Any:
    import xarray as xr

    return thing.to_dataset() if isinstance(thing, xr.DataTree) else thing


def _with_mask(function: F) -> F:
    """The function with ``mask=``, unless it has that or carries a state on, which needs care."""
    signature = inspect.signature(function)
    if "mask" in signature.parameters or any(
        keyword.option.is_state for keyword in keywords_of(function).values()
    ):
        return function

    @wraps(function)
    def run(*args: Any, mask: Any = None, **options: Any) -> Any:
        return function(*args, **options)

    added = inspect.Parameter("mask", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Mask)
    parameters = sorted([*signature.parameters.values(), added], key=lambda p: p.kind)
    vars(run)["__signature__"] = signature.replace(parameters=parameters)
    return cast(F, run)


def checked(function: F) -> F:
    """The function with its options checked. ``help`` shows their types alone."""
    keywords, signature = keywords_of(function), inspect.signature(function)

    @wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        for name in keywords.keys() & options:
            options[name] = revived(keywords[name], options[name])
            keywords[name].check(options[name])
        return function(*args, **options)

    bare = [
        p.replace(annotation=get_args(p.annotation)[0])
        if get_origin(p.annotation) is Annotated
        else p
        for p in signature.parameters.values()
    ]
    vars(run).update(__signature__=signature.replace(parameters=bare), keywords=keywords)
    return cast(F, run)


def recorded(
    function: F, keywords: Mapping[str, Keyword], fit: type[Fit] = Fit, decides: bool = False
) -> F:
    """The function with its options resolved, and with what it used noted in its result."""
    method = function.__name__
    carried = "state" if "state" in keywords and keywords["state"].option.is_state else ""
    masks = [name for name, keyword in keywords.items() if keyword.option.is_mask]

    @wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        from sarcd_xr.detectors.common import masking
        from sarcd_xr.io.store.inputs import WARNINGS, as_lines, noted, sources_of, warnings_of
        from sarcd_xr.results.logs import tell_options
        from sarcd_xr.results.record import read_record, succeed, write_record

        if (state := options.get(carried)) is not None:
            options[carried] = state = _carried_on(state, method, keywords, options)
        fitting = Fitting(fit, keywords, options, options.get("like"), method)
        for name in masks:
            if (mask := options.get(name)) is not None:
                fitting.mask, fitting.given[name] = masking.opened(mask, args[0] if args else None)
            if state is not None:
                fitting.given[name] = read_record(state)["given"].get(name)
        site = masking.site_of(args[0]) if args else None
        # A filter keeps the ground around a site, for the detector that follows.
        fitting.site = site if decides else None
        with overheard_warnings() as heard, fitting.running():
            result = function(*args, **fitting.options)
        if (fitting.mask is not None or fitting.site) and not fitting.is_masked:
            raise InputError(
                f"{method} cannot apply mask= or keep to a site, since it makes its result without "
                "sarcd_xr.authoring.mapped. Leave out mask=, and use .where on the result."
            )
        result = result if decides else masking.on_site(result, site)
        given = {
            name: "<array>" if getattr(value, "ndim", 0) > 1 else value
            for name, value in fitting.given.items()
            if name not in ("like", carried)
        }
        tell_options(method, given)
        if state is None or result.attrs["sarcd"] != state.attrs["sarcd"]:
            write_record(
                result, method=method, given=given, implied=fitting.implied, data=fitting.data
            )
            result.attrs.pop(WARNINGS, None)
            if told := as_lines([*warnings_of(*args), *heard]):
                result.attrs[WARNINGS] = told
        if state is not None:
            succeed(result, state)
        files = [options.get(name) for name, k in keywords.items() if k.option.is_input]
        files += [getattr(file, "encoding", {}).get("source") for file in files]
        return noted(result, sources_of(*(arg for arg in args if not isinstance(arg, str)), files))

    return cast(F, run)


def _carried_on(
    state: Any, method: str, keywords: Mapping[str, Keyword], options: dict[str, Any]
) -> Any:
    """The state as a result. Its options are taken over, and those of its model cannot change."""
    from sarcd_xr.io.store.opening import open_result
    from sarcd_xr.results.record import read_record

    state = open_result(state) if isinstance(state, str | PathLike) else state
    for name, value in read_record(state, method)["given"].items():
        if name not in keywords or name == "unit" or value in NOT_KEPT:
            continue
        if keywords[name].option.is_mask:
            continue  # the state holds it, whatever has become of its file
        options[name] = value if options.get(name) is None else options[name]
        if keywords[name].option.model and options[name] != value:
            raise InputError(
                f"The state was begun with {name}={value!r}, and does not hold for "
                f"{options[name]!r}. Leave out {name}=, or begin a new state."
            )
    return state
