"""What a detector's command does with ``--sites``."""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import carry, flags
from sarcd_xr.cli.runtime import cluster, take_source
from sarcd_xr.detectors.common.declaration import Declaration
from sarcd_xr.errors import held_warnings, redact


def map_sites(
    declaration: Declaration,
    sources: tuple[str, ...],
    sites: str | None,
    by: str | None,
    options: dict[str, Any],
) -> None:
    from sarcd_xr.io.export.output import check_tree_destination, write_tree
    from sarcd_xr.io.export.regions import ALL
    from sarcd_xr.io.store.catalog import Catalog, fact
    from sarcd_xr.io.store.layout import Store

    if sites is None:
        raise click.UsageError("--by names a column of the polygons in --sites. Give those too.")
    if options.pop("plot") is not None:
        raise click.UsageError("--plot draws one site. Leave it out, or leave out --sites.")
    table, kept = options.pop("new_alerts", None), None
    rebuilds = options.pop("rebuild", False) and not options["overwrite"]
    if declaration.takes_state:
        kept = _carry_on(declaration, Store(options["output"], options["storage_options"]), options)
    (source, reading), storage = take_source(sources, options), options.pop("storage_options")
    output, overwrite = options.pop("output"), options.pop("overwrite") or rebuilds
    rows = flags.take_rows(options)
    export = options.pop("variables"), ALL if table else rows, storage
    workers, scheduler = options.pop("workers"), options.pop("scheduler")
    files = [
        options.get(n) for n, keyword in declaration.keywords.items() if keyword.option.is_input
    ]
    target = Store(output, storage)
    kind = check_tree_destination(target, overwrite, source, sites, reading.get("area"), files)
    if table and kind != "zarr":
        raise click.UsageError("--new-alerts needs a folder of states as --output.")
    if table:
        carry.check_new_alerts(Store(table, storage), target, source, sites)
    if options.get("like") is not None:
        options["like"] = sarcd_xr.open_result(options["like"], storage_options=storage)
    for_files = {} if "collections" in reading else {"storage_options": storage}
    tree = sarcd_xr.open_sites(source, sites, by, **reading, **for_files)
    results = declaration.function(tree, **flags.given(options))
    with cluster(workers, scheduler):
        if kept and kind == "zarr" and overwrite:
            _before_replacing(Catalog(target), rebuilds)
        try:
            names = write_tree(results, output, overwrite, None, *export)
        finally:
            if kept and kind == "zarr" and (index := Catalog(target)).mark:
                index.note(options=kept)
    if kind != "zarr":
        click.echo("\n".join(names))
        return
    items = [item for item in Catalog(target).items().values() if fact(item, "state") == "complete"]
    changed, valid = (sum(fact(item, name) or 0 for item in items) for name in ("changed", "valid"))
    counts = f"{changed:,} of {valid:,} valid pixels changed, at " * bool(declaration.variables)
    click.echo(f"{redact(output)}: {counts}{len(items):,} site{'s' * (len(items) != 1)}")
    if table:
        _tell_new(Catalog(target), table, rows, storage)


def _carry_on(declaration: Declaration, target: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Put the options that a folder of states was begun with into ``options``, and give them."""
    from sarcd_xr.io.store.catalog import Catalog

    if options["state"] is not None:
        raise click.UsageError("With --sites, the states are those in --output. Leave out --state.")
    if not options["overwrite"]:
        with target.explained("read"):
            carry.fill(options, (Catalog(target).mark or {}).get("options", {}))
    for name in ("area", "mask"):
        if options[name] and os.path.exists(options[name]):  # noqa: PTH110
            options[name] = str(Path(options[name]).absolute())
    names = {*declaration.keywords, *carry.KEPT, "area", "time"} - {"like", "state"}
    return dict(json.loads(json.dumps({name: options[name] for name in sorted(names)})))


def _before_replacing(index: Any, rebuilds: bool) -> None:
    """A rebuild remembers what has been told, and a fresh start does not."""
    from sarcd_xr.io.store import states

    if "told" in (mark := index.mark or {}):
        told = mark["told"] if rebuilds else {}
        for name in (told.keys() & index.names()) - set(mark.get("rebuilt", ())):
            states.keep_former(index.store(name))
        index.note(told={n: told[n] for n in index.names() if n in told}, rebuilt=sorted(told))


def _tell_new(index: Any, table: str, rows: Any, storage: Any) -> None:
    """Write the alerts that each site has confirmed since they were last told, and note that."""
    from sarcd_xr.io.store.catalog import FOLDER, fact, path_of
    from sarcd_xr.io.store.opening import open_folder
    from sarcd_xr.io.store.states import drop_former
    from sarcd_xr.results.trees import recipes_of, tree_of

    told, rebuilt = dict(index.mark.get("told", {})), set(index.mark.get("rebuilt", ()))
    with held_warnings():
        recipes = recipes_of(open_folder(index))
    items = {n: item for n, item in index.items().items() if fact(item, "state") == "complete"}
    now = {name: fact(item, "last") for name, item in items.items()}
    due = [name for name in items if told.get(name) != now[name] or name in rebuilt]
    new = {}
    for name in due or [next(iter(items))]:
        recipe, store = recipes[path := path_of(items[name])], index.store(name)
        if name not in rebuilt:
            drop_former(store)
        make = partial(_untold, recipe.make, told.get(name), store if name in rebuilt else None)
        new[path] = recipe._replace(make=make)
    tree = tree_of(new)
    tree.encoding[FOLDER] = index.folder
    carry.write_alerts(tree, table, rows, storage)
    index.note(told=told | now, rebuilt=sorted(rebuilt - now.keys()))


def _untold(make: Any, moment: str | None, rebuilt: Any) -> Any:
    from sarcd_xr.io.store import states

    state = make()
    return states.untold(state, moment, states.former(rebuilt) if rebuilt and moment else state)
