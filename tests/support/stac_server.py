"""A STAC API and asset server on the loopback interface."""

import json
import random
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

PAGE_ITEMS = 2
_CONFORMS = [
    f"https://api.stacspec.org/v1.0.0/{name}"
    for name in ("core", "item-search", "item-search#query")
]


def make_item(name, time, assets, properties=None, collection="rtc", bbox=None):
    """An item as a dictionary. ``assets`` maps keys to addresses, or to whole assets."""
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "geometry": None,
        **({"bbox": bbox} if bbox else {}),
        "properties": {"datetime": time, **(properties or {})},
        "links": [],
        "assets": {k: a if isinstance(a, dict) else {"href": str(a)} for k, a in assets.items()},
    }


class StacServer:
    """The handle of a running server."""

    def __init__(self, folder, url):
        self.folder, self.url = folder, url

    def configure(self, **changes):
        """Set ``items``, the ``token`` that assets need, or ``fail``: {end of a path: status}.

        ``once`` is the same for the next request only, and its ``"stall"`` never answers. Each
        request waits ``delay`` seconds, and fails with the chance ``flaky``. It goes on to the
        server ``redirect``, or needs ``login`` as its Authorization.
        """
        file = self.folder / "server.state"
        file.write_text(json.dumps(_state(self.folder) | changes))

    def requests(self):
        """The method and path of each request so far."""
        log = self.folder / "server.log"
        return log.read_text().splitlines() if log.exists() else []


@contextmanager
def serve(folder, items=()):
    """Serve the files of ``folder`` and a search of ``items``, whose addresses may be relative.

    The server is another process, because GDAL may hold the GIL while it waits for an answer.
    """
    command = [sys.executable, __file__, str(folder)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            server = StacServer(Path(folder), process.stdout.readline().strip())
            server.configure(items=list(items))
            yield server
        finally:
            process.terminate()


def _state(folder):
    file = folder / "server.state"
    return json.loads(file.read_text()) if file.exists() else {"fail": {}, "token": None}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        with (self.server.folder / "server.log").open("a") as log:
            print(self.command, self.path, file=log)

    def _answer(self):
        state, address = _state(self.server.folder), urlsplit(self.path)
        path = unquote(address.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with (self.server.folder / "server.headers").open("a") as log:
            print(*self.headers.values(), file=log)
        if state.get("redirect"):
            self.send_response(307)
            self.send_header("Location", state["redirect"] + self.path)
            self.send_header("Content-Length", "0")
            return self.end_headers()
        if state.get("login") and self.headers.get("Authorization") != state["login"]:
            return self._send(401, b"log in")
        status = next((code for end, code in state["fail"].items() if path.endswith(end)), None)
        for end, code in state.get("once", {}).items():
            if (
                path.endswith(end)
                and self.command != "HEAD"
                and (end, code) not in self.server.done
            ):
                self.server.done.add((end, code))
                status = code
        time.sleep(600 if status == "stall" else state.get("delay", 0))
        if not status and self.server.rng.random() < state.get("flaky", 0):
            status = 502
        if status == "slow down":  # as S3 says it
            self._send(503, b"<Error><Code>SlowDown</Code><Message>Wait</Message></Error>")
        elif status:
            self._send(status, b"refused")
        elif path == "/":
            self._send(200, json.dumps(self._landing_page()).encode())
        elif path == "/search":
            self._send(200, json.dumps(self._page(state["items"], json.loads(body))).encode())
        elif state["token"] and parse_qs(address.query).get("sig") != [state["token"]]:
            self._send(403, b"no valid token")
        else:
            self._send_file(self.server.folder / path.lstrip("/"))

    do_GET = do_HEAD = do_POST = _answer

    def _landing_page(self):
        search = {"href": f"{self.server.url}/search", "type": "application/geo+json"}
        return {
            "type": "Catalog",
            "stac_version": "1.0.0",
            "id": "test",
            "description": "test",
            "conformsTo": _CONFORMS,
            "links": [{"rel": "search", "method": "POST", **search}],
        }

    def _page(self, items, asked):
        """Only collections are filtered here; the client tests every condition itself."""
        items = [i for i in items if i["collection"] in asked.get("collections", [i["collection"]])]
        start = asked.get("start", 0)
        stop = start + PAGE_ITEMS
        link = {"rel": "next", "href": f"{self.server.url}/search", "method": "POST"}
        links = [link | {"body": asked | {"start": stop}}] if stop < len(items) else []
        return {"type": "FeatureCollection", "features": items[start:stop], "links": links}

    def _send_file(self, file):
        if not file.is_file():
            return self._send(404, b"not found")
        content = file.read_bytes()
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not wanted:
            return self._send(200, content)
        start, stop = int(wanted[1]), min(int(wanted[2] or len(content)) + 1, len(content))
        if start >= stop:
            return self._send(416, b"")
        return self._send(206, content[start:stop], f"bytes {start}-{stop - 1}/{len(content)}")

    def _send(self, status, body, content_range=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Accept-Ranges", "bytes")
        if status == 429:
            self.send_header("Retry-After", "1")
        if content_range:
            self.send_header("Content-Range", content_range)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


if __name__ == "__main__":
    httpd = _Server(("127.0.0.1", 0), _Handler)
    httpd.folder, httpd.url = Path(sys.argv[1]), f"http://127.0.0.1:{httpd.server_port}"
    httpd.done, httpd.rng = set(), random.Random(0)
    print(httpd.url, flush=True)
    httpd.serve_forever()
