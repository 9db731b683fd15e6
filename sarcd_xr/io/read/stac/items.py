"""Finding the STAC items that a source holds and a selection asks for."""

import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast
from urllib.parse import urlencode

import numpy as np
import pystac
from pystac.utils import make_absolute_href
from pystac_client import Client, ItemSearch
from pystac_client.exceptions import APIError

from sarcd_xr.errors import EmptySelectionError, InputError, ReadError, SarcdError, redact
from sarcd_xr.geo.box import Box
from sarcd_xr.geo.selection import Selection, parse_times
from sarcd_xr.io import remote
from sarcd_xr.tiling.retry import STALL_TIMEOUT

_PAGE_ITEMS = 100
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "eq": operator.eq,
    "neq": operator.ne,
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
    "in": lambda value, choices: value in choices,
    "startsWith": str.startswith,
    "endsWith": str.endswith,
    "contains": operator.contains,
}


class Search(NamedTuple):
    """Which items are wanted."""

    selection: Selection
    collections: list[str] | None
    query: dict[str, dict[str, Any]] | None

    @classmethod
    def of(cls, selection: Selection, collections: Any, query: Any) -> "Search":
        """Check the options ``collections`` and ``query``."""
        names = [collections] if isinstance(collections, str) else list(collections or ())
        return cls(selection, names or None, _conditions(query))

    def keeps(self, item: pystac.Item) -> bool:
        """Whether the item is wanted. One with no bounds is left to the bounds of its assets."""
        box = self.selection.degrees
        first = last = item_time(item).astype("datetime64[s]")
        if item.datetime is None and item.properties.get("end_datetime"):
            last = parse_times([item.properties["end_datetime"]])[0].astype("datetime64[s]")
        return bool(
            (self.collections is None or item.collection_id in self.collections)
            and (self.selection.start is None or last >= self.selection.start)
            and (self.selection.stop is None or first <= self.selection.stop)
            and (box is None or not item.bbox or _overlaps(item.bbox, box))
            and all(_meets(item, name, tests) for name, tests in (self.query or {}).items())
        )


def item_time(item: pystac.Item) -> np.datetime64:
    """When the image was taken, in UTC."""
    return cast(np.datetime64, parse_times([item.datetime or item.properties["start_datetime"]])[0])


def find_items(source: Any, search: Search, max_items: int | None) -> list[pystac.Item]:
    """The wanted items, with absolute addresses for their assets."""
    if max_items is not None and max_items < 1:
        raise InputError(f"max_items={max_items} must be at least 1, or None for no limit.")
    where = redact(source) if isinstance(source, str | os.PathLike) else "the STAC source"
    try:
        wanted = filter(search.keeps, _items(source, search))
        items = list(islice(wanted, max_items and max_items + 1))
    except SarcdError:
        raise
    except (APIError, OSError, pystac.STACError) as error:
        status = getattr(error, "status_code", None)
        raise ReadError(
            f"Cannot read {where}: {f'HTTP {status}, ' if status else ''}{redact(error)[:300]}. "
            "Check the address and the search options, or try again later."
        ) from None
    except (pystac.STACTypeError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot understand {where} as STAC ({type(error).__name__}: {redact(error)[:200]}). "
            "Give items, a catalogue or the root URL of a STAC API."
        ) from None
    if not items:
        options = {
            "collections": search.collections,
            **vars(search.selection),
            "area": search.selection.area and search.selection.area.degrees,
            "query": search.query,
        }
        asked = ", ".join(f"{name}={value}" for name, value in options.items() if value is not None)
        raise EmptySelectionError(
            f"No item was found in {where}{asked and ' for ' + asked}. Check the collection's "
            "name, widen time=, and give bbox= as west, south, east, north in degrees."
        )
    if max_items is not None and len(items) > max_items:
        raise InputError(
            f"More than {max_items:,} items match in {where}. Narrow the search with "
            "collections=, bbox= or time=, or raise max_items=."
        )
    return items


def _items(source: Any, search: Search, base: str | None = None) -> Iterator[pystac.Item]:
    if isinstance(source, str | os.PathLike):
        href = str(source) if "://" in str(source) else str(Path(source).expanduser().resolve())
        document = remote.stac_io().read_json(href)
        yield from _items(_parsed(document, href), search, href)
    elif _is_blank(source):
        return
    elif isinstance(source, Mapping):
        yield from _items(_parsed(source, base), search, base)
    elif isinstance(source, pystac.Item):
        yield _located(source, base)
    elif isinstance(source, ItemSearch):
        yield from _items(source.items_as_dicts(), search, source.url)
    elif isinstance(source, Client) and source.conforms_to("ITEM_SEARCH"):
        yield from _items(_asked(source, search), search)
    elif isinstance(source, pystac.Catalog) and (listing := _listing(source, search)):
        yield from _items(listing, search)
    elif isinstance(source, pystac.Catalog):
        yield from _items(pystac.Catalog.get_items(source), search)
        yield from _items(source.get_children(), search)
    elif isinstance(source, Iterable):
        for member in source:
            yield from _items(member, search, base)
    else:
        raise TypeError(f"it holds a {type(source).__name__}")


def _is_blank(member: Any) -> bool:
    """Whether this is a null or empty feature, as editors leave behind."""
    if isinstance(member, Mapping) and member.get("type") == "Feature":
        return not (member.get("assets") or (member.get("geometry") or {}).get("coordinates"))
    return member is None or member == {}


def _parsed(document: Mapping[str, Any], href: str | None) -> Any:
    kind = document["type"]
    if kind == "FeatureCollection":
        if href and any(link.get("rel") == "next" for link in document.get("links", ())):
            return _following_pages(href) if "://" in href else document["features"]
        return document["features"]
    if kind == "Feature":
        return pystac.Item.from_dict(dict(document))
    if href and any("item-search" in name for name in document.get("conformsTo", ())):
        return Client.open(href, stac_io=remote.stac_io(), timeout=STALL_TIMEOUT)
    catalogue = pystac.Collection if kind == "Collection" else pystac.Catalog
    # Its links are followed with the reader that it was read with.
    return (
        catalogue.from_file(href, remote.stac_io()) if href else catalogue.from_dict(dict(document))
    )


def _listing(catalogue: pystac.Catalog, search: Search) -> str | None:
    """Where a collection of an API offers the items that are wanted (OGC API Features)."""
    link = catalogue.get_single_link("items")
    if not link or catalogue.get_single_link("item"):
        return None
    href, box = link.absolute_href, search.selection.degrees
    asked = {"datetime": _period(search), "bbox": box and ",".join(map(str, box))}
    query = urlencode({"limit": _PAGE_ITEMS} | {name: v for name, v in asked.items() if v})
    return f"{href}{'&' if '?' in href else '?'}{query}" if href.startswith("http") else href


def _period(search: Search) -> str | None:
    start, stop = search.selection.start, search.selection.stop
    ends = [".." if start is None else f"{start}Z", ".." if stop is None else f"{stop}.999999Z"]
    return "/".join(ends) if ends != ["..", ".."] else None


def _following_pages(href: str) -> Iterator[dict[str, Any]]:
    for page in remote.stac_io().get_pages(href, "GET"):
        yield from page["features"]


def _located(item: pystac.Item, base: str | None) -> pystac.Item:
    item = item.clone()
    start = item.get_self_href()
    if base is not None:
        start = make_absolute_href(start, base) if start else base
    for asset in item.assets.values():
        if "://" not in asset.href and not asset.href.startswith("/vsi"):
            asset.href = make_absolute_href(asset.href, start)
    return item


def _asked(client: Client, search: Search) -> ItemSearch:
    if (search.selection.bbox or search.selection.area) and not search.selection.degrees:
        raise InputError(
            "A STAC API needs bbox= in degrees (west, south, east, north), or area= with a CRS."
        )
    return client.search(
        collections=search.collections,
        bbox=search.selection.degrees,
        datetime=_period(search),
        # Every condition is tested again on the answer, so an API need not know queries.
        query=search.query if client.conforms_to("QUERY") else None,
        limit=_PAGE_ITEMS,
    )


def _overlaps(bounds: list[float], box: Box) -> bool:
    (west, south), (east, north) = bounds[:2], bounds[len(bounds) // 2 :][:2]
    # Either may cross the antimeridian.
    east, right = east + 360 * (east < west), box[2] + 360 * (box[2] < box[0])
    across = any(west + turn <= right and east + turn >= box[0] for turn in (0, 360, -360))
    return across and south <= box[3] and north >= box[1]


def _conditions(query: Any) -> dict[str, dict[str, Any]] | None:
    if not query:
        return None
    if isinstance(query, Mapping):
        tests = {k: dict(v) if isinstance(v, Mapping) else {"eq": v} for k, v in query.items()}
        if all(test.keys() <= _COMPARISONS.keys() for test in tests.values()):
            return tests
    raise InputError(
        f"query={query!r} must be like {{'sat:relative_orbit': {{'eq': 137}}}}, with "
        f"{', '.join(_COMPARISONS)}."
    )


def _meets(item: pystac.Item, name: str, tests: dict[str, Any]) -> bool:
    value = item.properties.get(name)
    try:
        return value is not None and all(_COMPARISONS[k](value, v) for k, v in tests.items())
    except TypeError:
        raise InputError(
            f"query= compares {name}, which is {value!r} in item {item.id}, with {tests}. Give a "
            "value of the same type."
        ) from None
