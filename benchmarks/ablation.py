"""Take out each rule of a detector, and halve and double each of its numbers."""

import warnings
from unittest import mock

from common import header, row, some


def variations(rules, without, skip):
    """(field, label, the record with that one change). ``without`` has the values that mean off."""
    for field, value in rules._asdict().items():
        if field in skip:
            continue
        if not isinstance(value, bool):
            half = max(value // 2, 1) if isinstance(value, int) else value / 2
            for changed in (half, 2 * value):
                yield field, f"{changed:g}", rules._replace(**{field: changed})
        if value is True or field in without:
            yield field, "without", rules._replace(**{field: without.get(field, False)})


def measured(module, name, measure, without, skip):
    """``measure()`` under the record ``module.name``, and then under each of its variations."""
    warnings.simplefilter("ignore")
    rules = getattr(module, name)
    yield "the defaults", "", measure()
    for field, label, varied in some(variations(rules, without, skip)):
        with mock.patch.object(module, name, varied):
            value = getattr(rules, field)
            yield f"`{field}`" + ("" if value is True else f" = {value:g}"), label, measure()


def ablate(module, name, measure, without, skip=()):
    """Print a row for each variation. ``measure`` gives a dict of the columns' scores.

    ``skip`` names the numbers that only decide a warning.
    """
    table = []
    for field, label, scores in measured(module, name, measure, without, skip):
        if not table:
            header("Rule or number", "Set to", *scores)
        row(field, label, *(v if isinstance(v, str) else float(v) for v in scores.values()))
        table.append(scores)
    return table


def held_out(table, scored, allowed=lambda scores: True):
    """Print each ``scored`` column under the ``allowed`` variation that is best on the others."""
    rivals = [table[0], *filter(allowed, table)]
    chosen = {
        name: max(rivals, key=lambda s, own=name: sum(s[n] for n in scored if n != own))[name]
        for name in scored
    }
    row("**held out**", "", *(float(chosen[n]) if n in chosen else "" for n in table[0]))
