"""Keeping the tokens in URLs out of messages and logs."""

import logging
import re

_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")
_PASSWORD = re.compile(r"(?<=://)[^/\s@]+@")


def redacted(text: object) -> str:
    """The text with no query string or password in any URL."""
    return _PASSWORD.sub("", _QUERY.sub("", str(text)))


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), ()
    return True


def redact_logs() -> None:
    """odc and GDAL log the whole URL of a read that fails."""
    for name in ("odc.loader._rio", "rasterio._env", "rasterio._err"):
        logging.getLogger(name).addFilter(_redact_record)
