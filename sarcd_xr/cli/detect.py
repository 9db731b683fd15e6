"""The commands that run a detector."""

from functools import cached_property, partial
from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import carry, flags
from sarcd_xr.cli.runtime import cluster, open_images, open_sources
from sarcd_xr.cli.sites import map_sites
from sarcd_xr.detectors.common.declaration import Declaration, declarations
from sarcd_xr.errors import redact

#: The side of the blocks in which pixels are counted.
_COUNTED = 4096


def _detect(
    detector: "partial[Any]",
    files: list[str],
    /,
    *,
    output: str,
    overwrite: bool,
    variables: list[str] | None,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
    like: str | None,
    storage_options: dict[str, Any] | None,
    carrying: carry.Carrying | None = None,
    **options: Any,
) -> None:
    from sarcd_xr.io.export.output import check_destination, written
    from sarcd_xr.io.store.layout import Store

    rows = flags.take_rows(options)
    target, inputs = Store(output, storage_options), [*detector.args, like]
    inputs += [options.get(name) for name in files]
    check_destination(target, overwrite, *inputs)
    if plot is not None:
        from sarcd_xr.view.maps import check_picture

        if Store(plot).path == target.path:
            raise click.UsageError("--plot and --output name one file. Give each its own.")
        check_picture(plot, *inputs)
    if like is not None:
        options["like"] = sarcd_xr.open_result(like, storage_options=storage_options)
    with cluster(workers, scheduler):
        result = detector(**flags.given(options))
        result = carrying.noted(result) if carrying else result
        export = (variables, rows, storage_options)
        with written(result, output, overwrite, None, *export) as reopen:
            stored = reopen()
            if "change" in stored:
                changed, valid = _counts(stored)
                click.echo(f"{redact(output)}: {changed:,} of {valid:,} valid pixels changed")
            if carrying:
                carrying.tell(stored)
            if plot is not None:
                stored.sarcd.plot(plot)


def _sums(_: Any, __: Any, layers: dict[str, Any]) -> list[int]:
    return [int(layer.sum()) for layer in layers.values()]


def _counts(result: Any) -> list[int]:
    """The changed and the valid pixels, without a graph of the whole scene."""
    from sarcd_xr.tiling.run.work import in_order, reading

    layers = {name: result[name].data for name in ("change", "valid")}
    work = reading(layers, (_COUNTED, _COUNTED)).then(_sums)
    return [sum(own) for own in zip(*(sums for _, sums in in_order(work)), strict=True)]


class _Command(click.Command):
    """A detector's command, made from its declaration."""

    def __init__(self, name: str, declaration: Declaration) -> None:
        self.declaration = declaration
        summary = (declaration.function.__doc__ or name).partition("\n")[0].replace("``", "")
        examples = "".join(f"\n  sarcd {name} {words}" for words in declaration.examples)
        text = f"{summary}\n\n\b\nExample:{examples}"
        super().__init__(name, callback=partial(_run, declaration), help=text)
        del self.params

    @cached_property
    def params(self) -> list[click.Parameter]:  # type: ignore[override]
        """Made on first use, since listing the commands needs none."""
        images = click.argument("sources", metavar="A B...", nargs=-1, required=True)
        sources = images if self.declaration.takes_images else flags.sources
        own = flags.of(self.declaration.keywords)
        own = flags.combine(own, flags.sites, *[carry.state_flags] * self.declaration.takes_state)
        all_flags = flags.combine(sources, flags.output, own, flags.reading, flags.compute)
        return click.command()(all_flags(lambda: None)).params

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, flags.joined(args, self.declaration.keywords))


def commands() -> list[click.Command]:
    return [_Command(name, declaration) for name, declaration in declarations().items()]


def _run(declaration: Declaration, /, sources: tuple[str, ...], **options: Any) -> None:
    sites, by = options.pop("sites", None), options.pop("by", None)
    if sites or by:
        map_sites(declaration, sources, sites, by, options)
        return
    files = [name for name, keyword in declaration.keywords.items() if keyword.option.is_input]
    if declaration.takes_state:
        carrying = carry.Carrying(declaration, sources, options)
        stack = carrying.images(sources, options)
        call = partial(declaration.function, stack)
        call = partial(_as_it_is, stored=carrying.state) if stack is None else call
        with carrying.told():
            _detect(call, files, carrying=carrying, **options)
    elif declaration.takes_images and len(sources) > 1:
        _detect(partial(declaration.function, *open_images(sources, options)), files, **options)
    else:
        _detect(partial(declaration.function, open_sources(sources, options)[0]), files, **options)


def _as_it_is(stored: Any, **_: Any) -> Any:
    return stored.copy()
