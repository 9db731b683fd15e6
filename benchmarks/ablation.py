"""Take out each rule of a detector, and halve and double each of its numbers."""

import warnings
from unittest import mock

from common import header, row, some


def variations(rules, without):
    """(field, label, the record with that one change). ``without`` has the values that mean off."""
    for field, value in rules._asdict().items():
        if not isinstance(value, bool):
            half = max(value // 2, 1) if isinstance(value, int) else value / 2
            for changed in (half, 2 * value):
                yield field, f"{changed:g}", rules._replace(**{field: changed})
        if value is True or field in without:
            yield field, "without", rules._replace(**{field: without.get(field, False)})


def measured(module, name, measure, without):
    """``measure()`` under the record ``module.name``, and then under each of its variations."""
    warnings.simplefilter("ignore")
    rules = getattr(module, name)
    yield "the defaults", "", measure()
    for field, label, varied in some(variations(rules, without)):
        with mock.patch.object(module, name, varied):
            value = getattr(rules, field)
            yield f"`{field}`" + ("" if value is True else f" = {value:g}"), label, measure()


def ablate(module, name, measure, without):
    """Print a row for each variation. ``measure`` gives a dict of the columns' scores."""
    table = []
    for field, label, scores in measured(module, name, measure, without):
        if not table:
            header("Rule or number", "Set to", *scores)
        row(field, label, *(v if isinstance(v, str) else float(v) for v in scores.values()))
        table.append(scores)
    return table
