"""Requests whose credentials stay with the host that they were given for."""

from collections.abc import Collection, Mapping
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urljoin, urlsplit

from sarcd_xr.tiling import retry

_MOST_REDIRECTS = 10


def _origin(url: object) -> tuple[Any, ...]:
    parts = urlsplit(str(url))
    return parts.scheme, parts.hostname, parts.port or {"https": 443}.get(parts.scheme, 80)


def are_guarded(headers: Collection[str]) -> bool:
    """Whether curl itself keeps all of these from another host."""
    return all(name.lower() in ("authorization", "cookie") for name in headers)


def followed(url: str, headers: Mapping[str, str]) -> tuple[str, Mapping[str, str], Any]:
    """Where a URL leads, the headers that may go there, and those of its answer."""
    from urllib.request import HTTPRedirectHandler, Request, build_opener

    class Staying(HTTPRedirectHandler):
        def redirect_request(self, *_: Any, **__: Any) -> None:
            return None

    for _ in range(_MOST_REDIRECTS):
        asked = Request(url, headers={"Range": "bytes=0-0", **headers})
        try:
            answer = build_opener(Staying).open(asked, timeout=retry.TIMEOUT)
        except HTTPError as error:
            answer = error
        except HTTPException as error:
            raise OSError(f"the server's answer broke off ({type(error).__name__})") from None
        with answer:
            target = urljoin(url, answer.headers.get("Location", ""))
            if answer.status // 100 != 3 or not target.startswith("http"):
                return url, headers, answer.headers
        url, headers = target, headers if _origin(target) == _origin(url) else {}
    raise OSError("too many redirects")


def request(given: str, private: Collection[str], method: str, url: Any, **options: Any) -> Any:
    """aiohttp's request. Only the ``given`` URL's host gets the ``private`` headers.

    What lies under that URL, as the chunks of a Zarr store do, also gets its query.
    """
    from aiohttp import ClientRequest

    root, _, query = given.partition("?")
    if _origin(url) != _origin(given):
        options["headers"] = options["headers"].copy()
        for name in private:
            options["headers"].popall(name, None)
    elif query and not url.query_string and url.path.startswith(type(url)(root).path):
        url = type(url)(f"{url}?{query}", encoded=True)
    return ClientRequest(method, url, **options)
