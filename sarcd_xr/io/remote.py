"""All access to other machines, for GDAL, fsspec and the STAC client alike.

Time-outs, the endpoint, credentials and headers are settled here. A `Remote` carries them to the
workers, and keeps them out of every message. The libraries' own retries give way to `tiling.retry`.
"""

import asyncio
import configparser
import ctypes
import gc
import io
import json
import logging
import os
import re
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlsplit

from zarr.storage import FsspecStore, LocalStore, WrapperStore

from sarcd_xr._install import how_to_install
from sarcd_xr.errors import InputError, MissingExtraError, ReadError, redact
from sarcd_xr.io import _http as http
from sarcd_xr.tiling import retry

T = TypeVar("T")
_TRANSIENT_CODES = (408, 429, 500, 502, 503, 504)
_SIGNATURES = re.compile(
    r"x-(amz|goog)-.*|s(ig|[tepvr]|k\w+|pr)|signature|expires|policy|key-pair-id|awsaccesskeyid"
    r"|(access_)?token",
    re.I,
)
_FROM_ENVIRONMENT = {
    "key": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
}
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
    version = ""  # what a listing told of its content
    is_group = False  # a listing showed it to be a Zarr group

    def __new__(cls, url: str, options: Mapping[str, Any] | None = None) -> "Remote":
        self = super().__new__(cls, redact(url))
        self.url, self.options = url, dict(options or {})
        if re.match(r"s3a?://|/vsis3", url):
            self.options = _with_environment(self.options)
        return self

    @property
    def identity(self) -> tuple[Any, ...]:
        """Which object this is. A new signature does not make it another."""
        query = [p for p in parse_qsl(urlsplit(self.url).query) if not _SIGNATURES.fullmatch(p[0])]
        return str(self), query, self.gdal_options().get("AWS_S3_ENDPOINT")

    @property
    def headers(self) -> dict[str, str]:
        return dict({**self.options.get("client_kwargs", {}), **self.options}.get("headers") or {})

    def for_gdal(self) -> "Remote":
        """Where GDAL is to ask. It would take any header but two along a redirect."""
        if not self.startswith("http") or http.are_guarded(self.headers):
            return self
        url, headers, _ = http.followed(self.url, self.headers)
        return self if headers else Remote(url)

    @property
    def gdal_url(self) -> str:
        return re.sub(r"^gcs:", "gs:", re.sub(r"^s3a:", "s3:", self.url))

    def fsspec_options(self) -> dict[str, Any]:
        # A cached listing would hide acquisitions that have arrived since.
        options: dict[str, Any] = {"use_listings_cache": False} | self.options
        if self.startswith("s3"):
            limits = {"connect_timeout": retry.TIMEOUT, "read_timeout": retry.TIMEOUT}
            retries = {"retries": {"mode": "standard", "total_max_attempts": 1}}
            options["config_kwargs"] = limits | retries | options.get("config_kwargs", {})
        elif self.startswith("http"):
            with suppress(ImportError):  # fsspec then says what to install
                from aiohttp import ClientTimeout

                limit = {
                    "timeout": ClientTimeout(sock_connect=retry.TIMEOUT, sock_read=retry.TIMEOUT)
                }
                given = options.get("client_kwargs", {})
                request = partial(http.request, self.url, list(self.headers))
                # It is what lets aiohttp read .netrc and the proxies, as GDAL does.
                access = {"trust_env": True, "request_class": request}
                options["client_kwargs"] = limit | access | given
        return options

    def beside(self, name: str) -> "Remote":
        """Another file of the same folder, with the same access."""
        path, mark, query = self.url.partition("?")
        return Remote(f"{path.rpartition('/')[0]}/{name}{mark}{query}", self.options)

    def filesystem(self) -> Any:
        """The fsspec file system that holds it."""
        return RetryingFiles(self.resolved()[0], str(self))

    def zarr(self) -> "RetryingStore":
        """The Zarr store that it names."""
        # Keys are added to the path, and then each request gets the query.
        url = self.url.partition("?")[0] if self.startswith("http") else self.url
        return RetryingStore(FsspecStore.from_url(url, self.fsspec_options()), str(self))

    def resolved(self) -> tuple[Any, str]:
        """fsspec's own file system for it, and its path there."""
        import fsspec

        try:
            files, path = fsspec.url_to_fs(self.url, **self.fsspec_options())
        except ImportError as error:
            raise MissingExtraError(
                f"Cannot open {self}: {error}. {how_to_install('cloud')}"
            ) from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot open {self}: {redact(error)}. Check the URL and storage_options."
            ) from None
        return files, path

    def listing(self) -> "list[Remote]":
        """The files under a folder, or those that match a glob."""
        files = self.filesystem()
        try:
            matches = files.glob(self.url) if re.search(r"[*?\[]", self) else [self.url]
            found = {k: v for match in matches for k, v in files.find(match, detail=True).items()}
        except Exception as error:  # each backend has its own exceptions
            raise ReadError(
                f"Cannot list {self}: {redact(error)}. Check the URL and storage_options."
            ) from None
        scheme = self.partition("://")[0]
        listed = {file: Remote(f"{scheme}://{file}", self.options) for file in sorted(found)}
        for file, own in listed.items():
            own.version = "-".join(
                str(found[file].get(key, "")) for key in ("size", "ETag", "etag")
            )
        return list(listed.values())

    def gdal_options(self) -> dict[str, str]:
        """``options`` as GDAL names them, and its limits unless the environment sets them."""
        given = {**self.options.get("client_kwargs", {}), **self.options}
        found = {name: given[key] for key, name in _GDAL_NAMES.items() if given.get(key)}
        cloud = "GS" if re.match(r"gc?s://|/vsigs", self) else "AWS"
        cloud = "AZURE" if re.match(r"(az|abfss?)://|/vsia(z|dls)", self) else cloud
        found = found if cloud == "AWS" else {}
        if given.get("anon") or given.get("token") == "anon":
            found[f"{cloud}_NO_SIGN_REQUEST"] = "YES"
        if given.get("requester_pays"):
            found["AWS_REQUEST_PAYER"] = "requester"
        if endpoint := given.get("endpoint_url"):
            parts = urlsplit(endpoint if "://" in endpoint else f"https://{endpoint}")
            found["AWS_S3_ENDPOINT"] = parts.netloc + parts.path.rstrip("/")
            found["AWS_HTTPS"] = "NO" if parts.scheme == "http" else "YES"
            found["AWS_VIRTUAL_HOSTING"] = "FALSE"
        if headers := given.get("headers"):
            found["GDAL_HTTP_HEADERS"] = "\r\n".join(f"{k}: {v}" for k, v in headers.items())
        limits = {
            "GDAL_HTTP_CONNECTTIMEOUT": str(retry.TIMEOUT),
            "GDAL_HTTP_LOW_SPEED_TIME": str(retry.TIMEOUT),
            "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
            "GDAL_HTTP_MAX_RETRY": "0",  # `patiently` does that
            # A GeoTIFF holds all it needs, and each probe for a file beside it costs a request.
            "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"
            if re.search(r"(?i)\.tiff?$", self)
            else "TRUE",
        }
        return {name: os.environ.get(name, value) for name, value in limits.items()} | found


def _with_environment(options: dict[str, Any]) -> dict[str, Any]:
    """With what this process's environment says of S3, which GDAL or a worker would not know."""
    given, found = {**options.get("client_kwargs", {}), **options}, dict[str, Any]()
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if not given.get("endpoint_url") and (endpoint := endpoint or _profile_endpoint(given)):
        found["endpoint_url"] = endpoint
    if not given.keys() & {"anon", "profile", "key", "username", "aws_access_key_id"}:
        if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1"):
            found["anon"] = True
        elif os.environ.get("AWS_ACCESS_KEY_ID"):
            found |= {
                k: os.environ[name] for k, name in _FROM_ENVIRONMENT.items() if name in os.environ
            }
    return options | found


def _profile_endpoint(given: Mapping[str, Any]) -> str | None:
    """The endpoint of the AWS profile in use, which botocore reads and GDAL does not."""
    file = Path(os.environ.get("AWS_CONFIG_FILE", "~/.aws/config")).expanduser()
    name = given.get("profile") or os.environ.get("AWS_PROFILE") or "default"
    config = configparser.RawConfigParser()
    with suppress(configparser.Error, ValueError):  # which s3fs will tell
        config.read(file)
    section = f"profile {name}" if config.has_section(f"profile {name}") else name
    services = config.get(section, "services", fallback="")
    own = re.search(
        r"endpoint_url *= *(\S+)", config.get(f"services {services}", "s3", fallback="")
    )
    return own[1] if own else config.get(section, "endpoint_url", fallback=None)


def path_or_url(location: Any) -> str:
    """The text of a path or a URL. Of Zarr's store objects, only a `LocalStore` is just that."""
    if isinstance(location, LocalStore):
        return str(location.root)
    if isinstance(location, str | os.PathLike) or hasattr(location, "joinpath"):
        return str(location)
    raise InputError(
        f"A path or a URL is needed, and this is a {type(location).__name__} object. For fsspec, "
        "give the URL and storage_options=. For any other store, such as one in memory or "
        "Icechunk's, use xarray's result.to_zarr(store) and xarray.open_zarr(store)."
    )


def _without_own_retries(files: T) -> T:
    """s3fs repeats requests above botocore. No option stops that, and a pickle forgets this."""
    if type(files).__name__ == "S3FileSystem":
        vars(files)["retries"] = 1
    return files


class RetryingFiles:
    """An fsspec file system whose methods are called with retries."""

    def __init__(self, files: Any, name: str) -> None:
        self._files, self._name = files, name

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        method = getattr(_without_own_retries(self._files), name)
        return lambda *a, **k: retry.with_retries(partial(method, *a, **k), self._name)


class Hdf5File(io.RawIOBase):
    """A remote file for h5py, which holds its global lock while it waits for a read.

    fsspec reads in a thread of its own. If Python collected an h5py object there, that thread would
    wait for the lock for ever. So no garbage is collected during a read.
    """

    def __init__(self, file: Any) -> None:
        self._file = file

    def __reduce__(self) -> tuple[Any, ...]:
        return Hdf5File, (self._file,)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        collects = gc.isenabled()
        gc.disable()
        try:
            return int(self._file.readinto(buffer))
        finally:
            if collects:
                gc.enable()


class RetryingStore(WrapperStore[FsspecStore]):
    """A remote Zarr store that repeats each failed request by itself, whoever computes."""

    def __init__(self, store: FsspecStore, name: str) -> None:
        super().__init__(store)
        self.inner, self.name = store, name

    def with_read_only(self, read_only: bool = False) -> "RetryingStore":
        return RetryingStore(self.inner.with_read_only(read_only), self.name)

    async def _retried(self, request: Callable[..., Awaitable[T]], *args: Any) -> T:
        _without_own_retries(self.inner.fs)
        backoff = retry.Backoff(self.name)
        while True:
            try:
                return await request(*args)
            except Exception as error:
                pause = backoff.pause_after(error)
            await asyncio.sleep(pause)

    async def _retried_listing(self, listing: Callable[[str], Any], prefix: str) -> Any:
        async def names() -> list[str]:
            return [name async for name in listing(prefix)]

        for name in await self._retried(names):
            yield name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await self._retried(self.inner.get, key, prototype, byte_range)
        except Exception as error:
            if not retry.is_isolated(error):
                raise
            raise ReadError(
                f"Cannot read {key} of {self.name}: {redact(error)}. Check the URL and "
                "storage_options, or try again later."
            ) from None

    async def set(self, key: str, value: Any) -> None:
        await self._retried(self.inner.set, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await self._retried(self.inner.set_if_not_exists, key, value)

    async def exists(self, key: str) -> bool:
        return await self._retried(self.inner.exists, key)

    def list_dir(self, prefix: str) -> Any:
        return self._retried_listing(self.inner.list_dir, prefix)


def patiently(path: str, read: Callable[[], T]) -> T:
    """``read()``, asked again while a server's trouble may pass. A local path is read once."""
    if not isinstance(path, Remote):
        return read()
    return retry.with_retries(read, path, cache(partial(_retry_after, path)))


def _retry_after(path: Remote) -> str:
    """GDAL tells no header of an answer, so the server is asked how long to wait."""
    with suppress(OSError, ValueError):
        if path.startswith("http"):
            return str(http.followed(path.url, path.headers)[2].get("Retry-After", ""))
    return ""


def forget(name: str) -> None:
    """Make GDAL ask for a file again. It remembers a failure, and rasterio has no call for this."""
    with suppress(ImportError, OSError, AttributeError):
        from rasterio import crs  # any compiled module leads to the GDAL that rasterio links

        ctypes.CDLL(crs.__file__).VSICurlPartialClearCache(name.encode())


def json_text(content: bytes) -> str:
    """JSON as an editor saved it: UTF-8, -16 or -32, with or without a mark, else Windows-1252."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def stac_io() -> Any:
    """The STAC client's reader, which also repeats a search, since that changes nothing."""
    from pystac_client.exceptions import APIError
    from pystac_client.stac_api_io import StacApiIO
    from urllib3 import Retry

    class Bounded(Retry):
        def parse_retry_after(self, retry_after: str) -> float:
            return min(super().parse_retry_after(retry_after), retry.LONGEST_PAUSE)

    class Reader(StacApiIO):
        """The client itself reads a file in the locale's encoding, and an answer as plain UTF-8."""

        def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
            if isinstance(source, str) and "://" not in source:
                if sys.getfilesystemencoding() == "ascii":  # a link may still have an accent
                    source = os.fsdecode(source.encode(errors="surrogateescape"))
                return json_text(Path(source).read_bytes())
            return str(super().read_text(source, *args, **kwargs))

        def request(self, *args: Any, **kwargs: Any) -> str:
            try:
                return json_text(super().request(*args, **kwargs).encode())
            except APIError as error:
                if isinstance(error.__context__, UnicodeDecodeError):
                    return json_text(error.__context__.object)
                raise

    retries = Bounded(
        total=len(retry.PAUSES), read=1, connect=1, allowed_methods=None,
        status_forcelist=_TRANSIENT_CODES, backoff_factor=0.2, raise_on_status=False,
    )  # fmt: skip
    return Reader(timeout=retry.STALL_TIMEOUT, max_retries=retries)


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


def redact_logs() -> None:
    """These libraries log the whole URL of a read that fails. A parent's filter would not act."""
    for name in ("rasterio._env", "rasterio._err", "urllib3.connectionpool"):
        logging.getLogger(name).addFilter(_redact_record)
