"""An object that crosses from one cell of the grid into the next is one row."""

from typing import Any

import numpy as np
import pandas as pd

from sarcd_xr.geo.ground import Ground

#: The columns that add up, and those that are means over pixels. For any other, pixels vote.
_SUMS, _MEANS = ("pixels", "area_m2"), ("change_db", "score", "x", "y")
#: Metres. Two cells compute the corners of their pixels from different origins.
_GRAIN = 1e-4


def reaches(frame: pd.DataFrame, edge: Any, pixel: float) -> np.ndarray:
    import shapely

    shapely.prepare(edge)
    return np.asarray(shapely.dwithin(edge, frame["geometry"].to_numpy(), pixel))


def joined(pieces: pd.DataFrame, ground: Ground, split: bool, corners: bool) -> pd.DataFrame:
    """The rows of one CRS, with those joined that touch across cells and share any stay or date."""
    import shapely
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    from sarcd_xr.geo.axes import axes_of

    shapes = shapely.set_precision(pieces["geometry"].to_numpy(), _GRAIN)
    a, b = shapely.STRtree(shapes).query(shapes, "intersects")
    links = pieces["site"].to_numpy()[a] != pieces["site"].to_numpy()[b]
    dates = ["confirmed" if "confirmed" in pieces else "date"] if split else ["arrived", "left"]
    for name in {"orbit", *dates} & {*pieces}:
        # A pass reaches two cells at slightly different times.
        days = pieces[name].dt.floor("D") if pieces[name].dtype.kind == "M" else pieces[name]
        links &= (codes := pd.factorize(days)[0])[a] == codes[b]
    a, b = a[links], b[links]
    links = corners | (shapely.length(shapely.intersection(shapes[a], shapes[b])) > 0)
    graph = coo_array((np.ones(links.sum()), (a[links], b[links])), shape=(len(shapes),) * 2)
    groups = connected_components(graph, directed=False)[1]
    alone = np.bincount(groups)[groups] == 1
    wholes = pieces.assign(geometry=shapes)[~alone].groupby(groups[~alone])
    rows = pd.DataFrame([_whole(parts) for _, parts in wholes], columns=pieces.columns)
    rows = rows.assign(**axes_of(rows["geometry"].to_numpy(), rows["area_m2"].to_numpy(), ground))
    return pd.concat([pieces[alone], rows.astype(pieces.dtypes)], ignore_index=True)


def _whole(parts: pd.DataFrame) -> dict[Any, Any]:
    import shapely

    weights, row = parts["pixels"], dict[Any, Any]()
    for name, column in parts.items():
        if name == "geometry":
            row[name] = shapely.simplify(shapely.union_all(column.to_numpy()), 0)
        elif name == "id":
            corners, owner = shapely.get_coordinates(parts["geometry"], return_index=True)
            row[name] = column.iloc[owner[np.lexsort((corners[:, 0], -corners[:, 1]))[0]]]
        elif name in _SUMS:
            row[name] = column.sum()
        elif name in ("first_date", "last_date") and column.notna().any():
            row[name] = column.min() if name == "first_date" else column.max()
        elif name in _MEANS:
            known = column.notna()
            row[name] = np.average(column[known], weights=weights[known]) if known.any() else np.nan
        else:
            votes = weights.groupby(column).sum()
            row[name] = votes.idxmax() if len(votes) else column.iloc[0]
    return row | {"change_db": round(row["change_db"], 3)}
