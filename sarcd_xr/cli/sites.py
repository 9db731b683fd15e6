"""What a detector's command does with ``--sites``."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import cluster, take_source
from sarcd_xr.detectors.common.declaration import Declaration
from sarcd_xr.errors import redact


def map_sites(
    declaration: Declaration,
    sources: tuple[str, ...],
    sites: str | None,
    by: str | None,
    options: dict[str, Any],
) -> None:
    from sarcd_xr.io.export.output import check_tree_destination, write_tree
    from sarcd_xr.io.store.catalog import Catalog, fact
    from sarcd_xr.io.store.layout import Store

    if sites is None:
        raise click.UsageError("--by names a column of the polygons in --sites. Give those too.")
    if options.pop("plot") is not None:
        raise click.UsageError("--plot draws one site. Leave it out, or leave out --sites.")
    (source, reading), storage = take_source(sources, options), options.pop("storage_options")
    output, overwrite = options.pop("output"), options.pop("overwrite")
    export = options.pop("variables"), flags.take_rows(options), storage
    workers, scheduler = options.pop("workers"), options.pop("scheduler")
    files = [
        options.get(n) for n, keyword in declaration.keywords.items() if keyword.option.is_input
    ]
    target = Store(output, storage)
    kind = check_tree_destination(target, overwrite, source, sites, reading.get("area"), files)
    if options.get("like") is not None:
        options["like"] = sarcd_xr.open_result(options["like"], storage_options=storage)
    for_files = {} if "collections" in reading else {"storage_options": storage}
    tree = sarcd_xr.open_sites(source, sites, by, **reading, **for_files)
    results = declaration.function(tree, **flags.given(options))
    with cluster(workers, scheduler):
        names = write_tree(results, output, overwrite, None, *export)
    if kind != "zarr":
        click.echo("\n".join(names))
        return
    items = [item for item in Catalog(target).items().values() if fact(item, "state") == "complete"]
    changed, valid = (sum(fact(item, name) or 0 for item in items) for name in ("changed", "valid"))
    counts = f"{changed:,} of {valid:,} valid pixels changed, at " * bool(declaration.variables)
    click.echo(f"{redact(output)}: {counts}{len(items):,} site{'s' * (len(items) != 1)}")
