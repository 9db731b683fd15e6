"""The index of a folder of results: a static STAC catalogue, with an item for each site.

``catalog.json`` has the format version and the run in ``sarcd:store``. An item lies beside its
site's store, and has the site's footprint and, in ``sarcd:state``, one of `STATES`.
"""

import hashlib
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any, TypeVar

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError, StoreError, warn
from sarcd_xr.io.store.layout import FORMAT_VERSION, Store, parsed_mark
from sarcd_xr.results.trees import Path, Recipe, node_name, site_name, title

T = TypeVar("T")
Item = dict[str, Any]
CATALOG = "catalog.json"
#: In the encoding of a tree that was opened from a folder: that folder.
FOLDER = "sarcd_folder"
#: A site that is skipped has too little data for the method. One that failed met an error.
STATES = ("pending", "complete", "skipped", "failed")
_MARK, _ITEM, _STAC = "sarcd:store", ".item.json", "1.1.0"
#: What the mark of a folder of states keeps: their options, and up to when alerts were told.
_FACTS = ("options", "told", "rebuilt")
_LONGEST_NAME, _LISTED = 60, 10
_LINK = re.compile(r"\./([\w-]+(?:/[\w-]+)*)\.item\.json", re.ASCII)


def file_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Where each site lies in the folder. A name that is not plain becomes so, with a checksum."""
    paths = list(paths)
    # Some file systems do not tell capitals from small letters.
    steps = {path[: n + 1] for path in paths for n in range(len(path))}
    alike = Counter((step[:-1], step[-1].lower()) for step in steps)

    def plain(step: Path) -> str:
        letters = unicodedata.normalize("NFKD", step[-1]).encode("ascii", "ignore").decode()
        text = re.sub(r"^[_-]+", "", re.sub(r"[^\w-]+", "_", letters))[:_LONGEST_NAME]
        if text == step[-1] and alike[step[:-1], text.lower()] == 1:
            return text
        digest = hashlib.sha256(step[-1].encode(errors="surrogatepass")).hexdigest()[:10]
        return f"{text or 'site'}-{digest}"

    return {path: "/".join(plain(path[: n + 1]) for n in range(len(path))) for path in paths}


def new_item(path: Path, name: str, recipe: Recipe) -> Item:
    import shapely

    from sarcd_xr.geo import sites

    told: dict[str, Any] = {"title": "/".join(map(site_name, path))}
    if recipe.period:
        start, end = (f"{moment}Z" for moment in recipe.period)
        told |= {"datetime": None, "start_datetime": start, "end_datetime": end}
    else:  # STAC demands a time
        told["datetime"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    told |= {"sarcd:site": [*map(site_name, path)], "sarcd:state": "pending"}
    told |= {"sarcd:crs": sites.crs_name(recipe.crs), "sarcd:orbits": list(recipe.orbits)}
    root = ("../" * name.count("/") or "./") + CATALOG
    item: Item = {"type": "Feature", "stac_version": _STAC, "id": name.replace("/", ".")}
    item |= {"geometry": None, "properties": told, "assets": {}}
    item["links"] = [
        {"rel": r, "href": root, "type": "application/json"} for r in ("root", "parent")
    ]
    if recipe.footprint and (shape := sites.near(recipe.footprint, sites.WORLD)):
        west, south, east, north = recipe.footprint.bounds
        west, east = (west + 180) % 360 - 180, 180 - (180 - east) % 360
        geometry = json.loads(shapely.to_geojson(shapely.orient_polygons(shape)))
        item |= {"geometry": geometry, "bbox": [west, south, east, north]}
    return item


def with_state(item: Item, state: str, **facts: Any) -> Item:
    """The item of a site that has ended. Only a complete one has an asset."""
    name = item["id"].rpartition(".")[2]
    asset = {"href": f"./{name}.zarr", "type": "application/vnd.zarr; version=3", "roles": ["data"]}
    told = {f"sarcd:{key}": value for key, value in (facts | {"state": state}).items()}
    assets = {"result": asset} if state == "complete" else {}
    return item | {"properties": item["properties"] | told, "assets": assets}


def fact(item: Item, name: str) -> Any:
    return item["properties"].get(f"sarcd:{name}")


def path_of(item: Item) -> Path:
    return tuple(map(node_name, fact(item, "site")))


class Catalog:
    """A folder of results. A site is known by its name there, from `file_names`."""

    def __init__(self, folder: Store) -> None:
        self.folder = folder
        try:
            self._root: dict[str, Any] | None = self._read(CATALOG)
        except (FileNotFoundError, NotADirectoryError):
            self._root = None

    def _read(self, name: str) -> dict[str, Any]:
        try:
            document = json.loads(self.folder.fs.cat_file(f"{self.folder.path}/{name}"))
        except (ValueError, RecursionError):
            return {}
        return document if isinstance(document, dict) else {}

    @property
    def exists(self) -> bool:
        return self._root is not None

    @property
    def mark(self) -> dict[str, Any] | None:
        """The run, its state and its call; None if there is no catalogue, or it is not ours."""
        return parsed_mark((self._root or {}).get(_MARK), self.folder)

    def store(self, name: str) -> Store:
        return self.folder.inside(f"{name}.zarr")

    def names(self) -> list[str]:
        """A link that would lead out of the folder is refused."""
        try:
            links = [link["href"] for link in (self._root or {})["links"] if link["rel"] == "item"]
            return [_LINK.fullmatch(link)[1] for link in links]  # type: ignore[index]
        except (KeyError, TypeError):
            raise self._damaged(CATALOG) from None

    def _damaged(self, name: str) -> StoreError:
        return StoreError(
            f"{name} in {self.folder} is missing or damaged. Copy the folder again, or repeat the "
            "call that wrote it."
        )

    def item(self, name: str) -> Item | None:
        """None if it is absent or damaged."""
        try:
            item = self._read(name + _ITEM)
            is_whole = fact(item, "state") in STATES and all(path_of(item)) and "geometry" in item
        except (FileNotFoundError, KeyError, TypeError, AttributeError):
            return None
        return item if is_whole else None

    def items(self) -> dict[str, Item]:
        found = dict(zip(self.names(), in_threads(self.item, self.names()), strict=True))
        for name in (name for name, item in found.items() if item is None):
            raise self._damaged(name + _ITEM)
        return found  # type: ignore[return-value]

    def put_item(self, name: str, item: Item) -> None:
        self.folder.put(name + _ITEM, json.dumps(item).encode())

    def remove(self, name: str) -> None:
        """Delete a site's item, and its store if that is ours."""
        if self.store(name).mark():
            self.store(name).delete()
        self.folder.inside(name + _ITEM).remove_file()

    def put(self, names: Iterable[str], run: str, state: str, call: str | None) -> None:
        mark = {"format_version": FORMAT_VERSION, "kind": "sites", "run": run, "state": state}
        links = [{"rel": "root", "href": f"./{CATALOG}", "type": "application/json"}]
        links += [
            {"rel": "item", "href": f"./{n}{_ITEM}", "type": "application/geo+json"} for n in names
        ]
        mark |= {name: fact for name, fact in (self.mark or {}).items() if name in _FACTS}
        self._root = {
            "type": "Catalog", "stac_version": _STAC, "id": "sarcd-xr", "links": links,
            "description": "Results of sarcd-xr, with a Zarr store for each site.",
            _MARK: mark | {"call": call},
        }  # fmt: skip
        self.folder.put(CATALOG, json.dumps(self._root, indent=1).encode())

    def note(self, **facts: Any) -> None:
        """Add to the mark, in one write."""
        root = self._read(CATALOG)
        if any(root[_MARK].get(name) != value for name, value in facts.items()):
            self._root = root | {_MARK: root[_MARK] | facts}
            self.folder.put(CATALOG, json.dumps(self._root, indent=1).encode())


def in_threads(func: Callable[[Any], T], values: Iterable[Any]) -> list[T]:
    """For many small requests to an object store."""
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(func, values))


def listing(reasons: dict[Path, str]) -> str:
    """Each reason after the sites that have it, on a line of its own."""
    sites: dict[str, list[str]] = {}
    for path, reason in sorted(reasons.items()):
        sites.setdefault(reason.replace("\n", "\n  "), []).append(title(path))
    lines = [f"\n  {few(names)}: {reason}" for reason, names in sites.items()]
    return "".join(lines[:_LISTED]) + f"\n  and more, which {CATALOG} lists." * (
        len(lines) > _LISTED
    )


def few(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def reasons(items: Iterable[Item], *states: str) -> dict[Path, str]:
    """Why each site in one of these states has no result."""
    return {
        path_of(item): fact(item, "reason") or "It is unfinished."
        for item in items
        if fact(item, "state") in states
    }


def warn_of_missing(missing: dict[Path, str], total: int) -> None:
    if missing:
        warn(f"{len(missing):,} of {total:,} sites have no result:{listing(missing)}")


def each_site(
    recipes: dict[Path, Recipe], step: str, progress: bool | None
) -> Iterator[tuple[Path, Any]]:
    """The result of one site at a time. Those that have none are named at the end."""
    missing = {}
    for path in progress_bar(recipes, step=step, unit="site", shown=progress):
        try:
            result = recipes[path].make()
        except InputError as error:
            missing[path] = str(error)
            continue
        yield path, result
    if len(missing) == len(recipes):
        raise InputError(f"No site has a result:{listing(missing)}")
    warn_of_missing(missing, len(recipes))
