"""Files behind a URL, whose credentials must stay out of every message."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from sarcd_xr.errors import InputError, MissingExtraError, ReadError, redact

_GDAL_NAMES = {
    "key": "AWS_ACCESS_KEY_ID",
    "username": "AWS_ACCESS_KEY_ID",
    "aws_access_key_id": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "password": "AWS_SECRET_ACCESS_KEY",
    "aws_secret_access_key": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
    "aws_session_token": "AWS_SESSION_TOKEN",
    "region_name": "AWS_REGION",
    "profile": "AWS_PROFILE",
}


class Remote(str):
    """A URL that reads as its public part. ``url`` and ``options`` are what opens it."""

    url: str
    options: dict[str, Any]
    is_group = False  # a listing showed it to be a Zarr group

    def __new__(cls, url: str, options: Mapping[str, Any] | None = None) -> "Remote":
        self = super().__new__(cls, redact(url))
        self.url, self.options = url, dict(options or {})
        return self

    def beside(self, name: str) -> "Remote":
        """Another file of the same folder, with the same access."""
        path, mark, query = self.url.partition("?")
        return Remote(f"{path.rpartition('/')[0]}/{name}{mark}{query}", self.options)

    def filesystem(self) -> Any:
        """The fsspec file system that holds it."""
        import fsspec

        try:
            # A cached listing would hide acquisitions that have arrived since.
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False} | self.options)[0]
        except ImportError as error:
            raise MissingExtraError(
                f"Cannot open {self}: {error}. Install it with pip install 'sarcd-xr[cloud]'."
            ) from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot open {self}: {redact(error)}. Check the URL and storage_options."
            ) from None

    def listing(self) -> "list[Remote]":
        """The files under a folder, or those that match a glob."""
        files = self.filesystem()
        try:
            matches = files.glob(self.url) if re.search(r"[*?\[]", self) else [self.url]
            found = {file for match in matches for file in files.find(match)}
        except Exception as error:  # each backend has its own exceptions
            raise ReadError(
                f"Cannot list {self}: {redact(error)}. Check the URL and storage_options."
            ) from None
        scheme = self.partition("://")[0]
        return [Remote(f"{scheme}://{file}", self.options) for file in sorted(found)]

    def gdal_options(self) -> dict[str, str]:
        """``options`` as GDAL names them."""
        given = {**self.options.get("client_kwargs", {}), **self.options}
        found = {name: given[key] for key, name in _GDAL_NAMES.items() if given.get(key)}
        if given.get("anon"):
            found["AWS_NO_SIGN_REQUEST"] = "YES"
        if given.get("requester_pays"):
            found["AWS_REQUEST_PAYER"] = "requester"
        if endpoint := given.get("endpoint_url"):
            parts = urlsplit(endpoint if "://" in endpoint else f"https://{endpoint}")
            found["AWS_S3_ENDPOINT"] = parts.netloc + parts.path.rstrip("/")
            found["AWS_HTTPS"] = "NO" if parts.scheme == "http" else "YES"
            found["AWS_VIRTUAL_HOSTING"] = "FALSE"
        if headers := given.get("headers"):
            found["GDAL_HTTP_HEADERS"] = "\r\n".join(f"{k}: {v}" for k, v in headers.items())
        return found
