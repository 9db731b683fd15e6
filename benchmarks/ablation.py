"""Take out each rule of a detector, and halve and double each of its numbers."""

import warnings
from itertools import groupby
from operator import itemgetter
from unittest import mock

from common import figure, header, row, some


def variations(rules, without, skip):
    """(field, the record with that one change). ``without`` has the values that mean off."""
    for field, value in rules._asdict().items():
        if field in skip:
            continue
        if not isinstance(value, bool):
            half = max(value // 2, 1) if isinstance(value, int) else value / 2
            for changed in (half, 2 * value):
                yield field, rules._replace(**{field: changed})
        if value is True or field in without:
            yield field, rules._replace(**{field: without.get(field, False)})


def measured(module, name, measure, without, skip):
    """``measure()`` under the record ``module.name``, and then under each of its variations."""
    warnings.simplefilter("ignore")
    rules = getattr(module, name)
    yield "the defaults", measure()
    for field, varied in some(variations(rules, without, skip)):
        with mock.patch.object(module, name, varied):
            value = getattr(rules, field)
            yield f"without `{field}`" if value is True else f"`{field}` = {value:g}", measure()


def listed(scores):
    """Those of one number's variations, or one alone if they agree."""
    texts = [score if isinstance(score, str) else figure(float(score)) for score in scores]
    return ", ".join(texts if len(set(texts)) > 1 else texts[:1])


def ablate(module, name, measure, without, skip=()):
    """Print a row for each rule or number. ``measure`` gives a dict of the columns' scores.

    ``skip`` names the numbers that only decide a warning.
    """
    table = []
    for rule, found in groupby(measured(module, name, measure, without, skip), itemgetter(0)):
        own = [scores for _, scores in found]
        if not table:
            header("Halved, doubled, without", *own[0])
        row(rule, *(listed(scores[column] for scores in own) for column in own[0]))
        table += own
    return table


def held_out(table, scored, allowed=lambda scores: True):
    """Print each ``scored`` column under the ``allowed`` variation that is best on the others."""
    rivals = [table[0], *filter(allowed, table)]
    chosen = {
        name: max(rivals, key=lambda s, own=name: sum(s[n] for n in scored if n != own))[name]
        for name in scored
    }
    row("**held out**", *(float(chosen[n]) if n in chosen else "" for n in table[0]))
