"""A variance from few values, drawn towards that of the scene."""

from sarcd_xr._jit import Values, formula


@formula
def moderated_variance(squares: Values, freedom: Values, prior: Values, weight: Values) -> Values:
    """Smyth's moderated variance, from a sum of ``squares`` with so many degrees of ``freedom``.

    The ``prior`` variance counts as ``weight`` more. A mean over the root of the result follows
    Student's law, with ``weight + freedom`` degrees.
    """
    return (weight * prior + squares) / (weight + freedom)
