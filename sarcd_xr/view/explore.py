"""``explore``: a result on a map that pans and zooms, for a notebook."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from matplotlib.colors import to_hex

from sarcd_xr._install import how_to_install
from sarcd_xr.errors import InputError, MissingExtraError
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import placement, transformer
from sarcd_xr.geo.ground import Ground
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.export.events import events_of
from sarcd_xr.io.export.regions import ALL
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.record import read_record
from sarcd_xr.results.variables import NO_DATA
from sarcd_xr.view import png
from sarcd_xr.view.lazy import computed, previewed
from sarcd_xr.view.picture import Picture, area_text, day, picture

if TYPE_CHECKING:
    import folium

_SIDE, _MOST_EVENTS, _MOST_CORNERS = 1024, 300, 200
#: That of the Earth in Web Mercator.
_RADIUS = 6378137


def explore(
    result: xr.Dataset, *, tiles: str | None = "OpenStreetMap", whole: bool = False
) -> "folium.Map":
    """A folium map of the classes, the images before and after, and the 300 largest events.

    The images are reduced to 1,024 pixels a side. It needs the extra ``explore``.

    Parameters
    ----------
    tiles
        The base map, as `folium.Map` takes it, or None. A result with no CRS has none, and
        without one the image after is shown.
    whole
        Compute all of a large lazy result. By default only its centre is computed and drawn.

    Examples
    --------
    >>> import sarcd_xr
    >>> view = sarcd_xr.simulate.flood_pair()[0].sarcd.flood().sarcd.explore()
    """
    try:
        import folium
    except ImportError as error:
        raise MissingExtraError(f"explore needs folium. {how_to_install('explore')}") from error
    read_record(result)
    if not isinstance(result, xr.Dataset) or not {"change", "valid"} <= set(result):
        raise InputError("explore needs a detector's result, with change and valid.")
    with computed(previewed(one_map(result), whole)) as result:
        seen, events = picture(result, _SIDE, whole=True), _largest_events(result)
    shape, wkt, transform = placement(seen.result, seen.result["change"])
    images: dict[str, np.ndarray] = {n: seen.shown(n) for n in ("before", "after") if n in result}
    # Outside the scene and on unchanged ground the base map shows. No data is the last class.
    images["classes"] = np.nan_to_num(seen.layers["classes"], nan=len(seen.legend))
    if transform is not None and Ground(wkt, transform).is_on_earth:
        view = folium.Map(tiles=tiles, control_scale=True)
        images, bounds = _in_mercator(
            images, wkt, apply(transform, Affine.scale(seen.factor)), shape
        )
        middle = (bounds[0][1] + bounds[1][1]) / 2

        def placed(points: np.ndarray) -> Any:
            return np.c_[(points[:, 0] - middle + 180) % 360 + middle - 180, points[:, 1]]
    else:
        view = folium.Map(tiles=None, crs="Simple")
        view.options["minZoom"] = -10  # folium gives its own min_zoom to the base map alone
        tiles = None
        rows, columns = np.multiply(images["classes"].shape, seen.factor).tolist()
        bounds = [[-rows, 0], [0, columns]]

        def placed(points: np.ndarray) -> Any:
            return points * [1, -1]

    legend = {_text(n): to_hex(c) for n, c in [*seen.legend.items(), ("no data", NO_DATA)][1:]}
    shown = "after" if tiles is None else None
    for name, values in images.items():
        if name == "classes":
            url, style = png.coloured(values, ["none", *legend.values()]), {"opacity": 0.7}
        else:
            url, style = png.grey(values, *seen.image(name)[1:3]), {"show": name == shown}
        title = name if name == "classes" else _text(seen.title(name))
        folium.raster_layers.ImageOverlay(url, bounds, name=title, **style).add_to(view)  # type: ignore[arg-type, unused-ignore]
    if len(events):
        features = [_feature(row, placed, seen) for row in events.to_dict("records")]
        folium.GeoJson(
            {"type": "FeatureCollection", "features": features},
            name=f"the {len(events)} largest events",
            tooltip=folium.GeoJsonTooltip(list(features[0]["properties"])),
            color="#1b1b1b", weight=1, fillOpacity=0,
        ).add_to(view)  # fmt: skip
    folium.LayerControl().add_to(view)
    page: Any = view.get_root()
    page.html.add_child(folium.Element(_legend(legend)))  # type: ignore[no-untyped-call, unused-ignore]
    view.fit_bounds(bounds)
    return view


def _text(value: object) -> str:
    """Text that stays text in HTML, in a script's string, and in folium's templates."""
    return "".join(c if c.isalnum() or c in " .,:+-" else f"&#{ord(c)};" for c in str(value))


def _legend(legend: dict[str, str]) -> str:
    box = "position:fixed;z-index:1000;right:10px;bottom:28px;padding:6px 10px;background:#fffe"
    lines = (f'<div><span style="color:{c}">&#9632;</span> {n}</div>' for n, c in legend.items())
    return f'<div id="legend" style="{box};font:14px sans-serif">{"".join(lines)}</div>'


def _largest_events(result: xr.Dataset) -> pd.DataFrame:
    frames = events_of(result, ALL, False, degrees=True).frames
    best = next(frames).nlargest(_MOST_EVENTS, "pixels")
    for frame in frames:
        best = pd.concat([best, frame] if len(best) else [frame]).nlargest(_MOST_EVENTS, "pixels")
    return best


def _feature(row: dict[Any, Any], placed: Any, seen: Picture) -> dict[str, Any]:
    outline = shapely.transform(row["geometry"], placed)
    tolerance = np.sqrt(outline.area / row["pixels"])
    if shapely.get_num_coordinates(outline) > _MOST_CORNERS:
        parts = shapely.get_exterior_ring(shapely.get_parts(outline))
        outline = shapely.multipolygons(shapely.polygons(parts))
    while shapely.get_num_coordinates(outline) > _MOST_CORNERS:
        outline, tolerance = outline.simplify(tolerance, preserve_topology=False), 2 * tolerance
    if outline.is_empty:
        outline = shapely.transform(row["geometry"], placed).convex_hull
    each = None if pd.isna(row["area_m2"]) else row["area_m2"] / row["pixels"]
    facts = {"class": row["class"], "size": area_text(row["pixels"], each)}
    if "change_time" in seen.result or isinstance(row["date"], pd.Timestamp):
        ends = (row[name] for name in ("first_date", "last_date"))
        days = (day(str(e) if isinstance(e, pd.Timestamp) else e) for e in ends if not pd.isna(e))
        facts["dates"] = " to ".join(dict.fromkeys(days))
    facts["change"] = "" if pd.isna(row["change_db"]) else f"{row['change_db']:+.1f} dB"
    properties = {name: _text(fact) for name, fact in facts.items()}
    return {"type": "Feature", "geometry": outline.__geo_interface__, "properties": properties}


def _in_mercator(
    images: dict[str, np.ndarray], wkt: str, transform: Affine, shape: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], list[list[float]]]:
    """The images as a web map draws them, and their corners as latitude and longitude."""
    from rasterio import warp

    rows, columns = images["classes"].shape
    middle = transformer(wkt, DEGREES).transform(*apply(transform, (columns / 2, rows / 2)))[0]
    # Centred on the scene, so that the antimeridian does not cut it.
    mercator = f"+proj=merc +R={_RADIUS} +lon_0={middle} +nadgrids=@null +type=crs"
    places = tuple(np.meshgrid(np.linspace(0, columns, 9), np.linspace(0, rows, 9)))
    x, y = transformer(wkt, mercator).transform(*apply(transform, places))
    # No web map reaches the poles.
    y = np.clip(y, -np.pi * _RADIUS, np.pi * _RADIUS)
    side = int(np.clip(2 * max(shape), 64, 1.5 * _SIDE))
    steps = np.ptp(x) / side, -max(np.ptp(y), 1) / side
    grid = Affine(steps[0], 0, x.min(), 0, steps[1], y.max())
    warped = {name: np.full((side, side), np.nan, "float32") for name in images}
    for name, values in images.items():
        warp.reproject(
            values.astype("float32"), warped[name], src_transform=transform, src_crs=wkt,
            dst_transform=grid, dst_crs=mercator, src_nodata=np.nan, dst_nodata=np.nan,
        )  # fmt: skip
    corners = np.array([[y.min(), x.min()], [y.max(), x.max()]]) / _RADIUS
    corners[:, 0] = np.arctan(np.sinh(corners[:, 0]))
    return warped, (np.degrees(corners) + np.array([0, middle])).tolist()
