"""A detector on a tree maps each site apart. This module imports no NumPy."""

import inspect
import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from sarcd_xr._version import __version__
from sarcd_xr.errors import InputError


def on_tree(declaration: Any, tree: Any, images: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """A tree of results. A site is fitted by the run that writes it, or else when it is used."""
    from sarcd_xr.detectors.common import masking
    from sarcd_xr.results import trees
    from sarcd_xr.results.record import plain
    from sarcd_xr.tiling.tokens import tokenize

    function, method = declaration.function, declaration.function.__name__
    if images:
        raise InputError(
            f"On a tree, {method} maps the series of each site, and takes no further images. "
            "Choose dates with before= and after=, or call it on one site."
        )
    inspect.signature(function).bind(tree, **options)
    own = {name: trees.recipes_of(v) for name, v in options.items() if trees.is_tree(v)}
    shared = {
        name: value for name, value in options.items() if name not in own and value is not None
    }
    call = {"method": method, "options": plain(shared) | dict.fromkeys(own, "<tree>")}
    token = tokenize(__version__, method, {name: _identity(v) for name, v in shared.items()})
    for name, keyword in declaration.keywords.items():
        if keyword.option.is_mask and name in shared:
            options = options | {name: masking.opened(shared[name], None)}
    # Only this package's own code is known not to change between two runs of one version.
    is_known = not own and function.__module__.startswith("sarcd_xr.")
    splits = declaration.needs_one_orbit and "orbit" not in shared
    results = {}
    for path, site in trees.recipes_of(tree).items():
        for orbit in site.orbits if splits and site.orbits else [None]:
            at = (*path, trees.node_name(orbit)) if orbit else path
            makers = {name: _maker(name, recipes, at, path) for name, recipes in own.items()}
            given = {n: v for n, v in options.items() if n not in own} | (
                {"orbit": orbit} if orbit else {}
            )
            results[at] = site._replace(
                make=partial(_detect, function, site.make, given, makers),
                carries_on=declaration.takes_state,
                orbits=(orbit,) if orbit else site.orbits,
                size=site.size // (len(site.orbits) if orbit else 1),
                token=tokenize(token, site.token, orbit) if site.token and is_known else "",
            )
    return trees.tree_of(results, {trees.CALL: json.dumps(call, sort_keys=True)})


def _identity(value: Any) -> Any:
    """An option, with the state of the file that it may name."""
    from sarcd_xr.io.read.files import fingerprint

    if isinstance(value, str | os.PathLike) and os.path.isfile(path := Path(value).expanduser()):  # noqa: PTH113
        return fingerprint([str(path.absolute())])
    return value


def _maker(option: str, recipes: Mapping[Any, Any], *paths: Any) -> Callable[[], Any]:
    """What makes one site's value of an option that is a tree."""
    from sarcd_xr.results.trees import raising

    for path in paths:
        if path in recipes:
            return recipes[path].make  # type: ignore[no-any-return]
    return partial(raising, InputError(f"The tree in {option}= has no such site."))


def _detect(
    function: Any, stack: Any, options: dict[str, Any], makers: dict[str, Any], **more: Any
) -> Any:
    return function(stack(), **options | {name: make() for name, make in makers.items()} | more)
