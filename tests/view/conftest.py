"""Headless Chromium, driven with real input events through its DevTools pipe."""

import base64
import json
import os
import select
import shutil
import subprocess
import sys

import pytest
from services import require

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe",
]  # fmt: skip
# Chromium reads commands from descriptor 3, and answers on 4.
LAUNCH = "import os, sys; os.dup2(0, 3); os.dup2(1, 4); os.dup2(2, 1); "
LAUNCH += "os.execv(sys.argv[1], sys.argv[1:])"
# Resolves once the viewer has drawn, and its view has held for some frames.
SETTLED = """new Promise((done) => {
  let last, same = 0;
  const look = () => {
    const now = JSON.stringify(scene.dataset);
    [same, last] = [now === last && scene.dataset.scale ? same + 1 : 0, now];
    same > 2 ? done(JSON.parse(now)) : requestAnimationFrame(look);
  };
  look();
})"""


class Browser:
    def __init__(self, profile):
        command = [shutil.which("chromium"), *FLAGS, f"--user-data-dir={profile}"]
        command += ["--no-sandbox"] * (os.geteuid() == 0)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen([sys.executable, "-c", LAUNCH, *command], **pipes)
        self.unread, self.count, self.session, self.events = b"", 0, {}, []

    def attach(self):
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def close(self):
        """Chromium quits when its pipe closes."""
        try:
            self.process.communicate(timeout=20)
        finally:
            self.process.kill()

    def _receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 60)[0], "Chromium does not answer"
            more = os.read(self.process.stdout.fileno(), 2**20)
            assert more, "Chromium quit"
            self.unread += more
        text, self.unread = self.unread.split(b"\0", 1)
        if "method" in (message := json.loads(text)):
            self.events.append(message)
        return message

    def call(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self._receive()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _seen(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]

    def complaints(self):
        """What reached the console, and every request for more than a ``data:`` URL."""
        requests = [event["request"]["url"] for event in self._seen("Network.requestWillBeSent")]
        logged = self._seen("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")
        return logged + [url for url in requests if not url.startswith("data:")][1:]

    def resize(self, width, height, ratio=1):
        size = {"width": width, "height": height, "deviceScaleFactor": ratio, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def load(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path if isinstance(path, str) else path.as_uri())
        while not self._seen("Page.loadEventFired"):
            self._receive()

    def open(self, path):
        self.load(path)
        return self.view()

    def run(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def view(self):
        return {name: float(value) for name, value in self.run(SETTLED).items()}

    def centre(self, selector):
        """Scrolls to an element, and gives its middle in the window."""
        return self.run(f"""{{
          const found = document.querySelector({json.dumps(selector)});
          found.scrollIntoView({{block: "nearest"}});
          const box = found.getBoundingClientRect();
          [box.x + box.width / 2, box.y + box.height / 2];
        }}""")

    def _mouse(self, kind, at, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=at[0], y=at[1], **more)

    def drag(self, start, stop):
        for kind, at in (("Pressed", start), ("Moved", stop), ("Released", stop)):
            self._mouse(kind, at, button="left", clickCount=1)
        return self.view()

    def click(self, selector):
        return self.drag(*[self.centre(selector)] * 2)

    def wheel(self, at, turn, control=True):
        self._mouse("Wheel", at, deltaX=0, deltaY=turn, modifiers=2 * control)
        return self.view()

    def point(self, x, y):
        """Moves the mouse to a place of the scene, and gives what the page says of it."""
        view, (left, top) = self.view(), self.centre("#scene")
        at = left + (x - view["x"]) * view["scale"], top + (y - view["y"]) * view["scale"]
        self._mouse("Moved", at)
        self.view()
        return self.text("#pointed")

    def text(self, selector):
        """That of the matching elements which are shown."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{found}.filter(e => e.offsetParent).map(e => e.innerText).join('|')")

    def press(self, key, code=0):
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)
        return self.view()

    def pinch(self, at, start, stop):
        for kind, gap in (("touchStart", start), ("touchMove", stop), ("touchEnd", 0)):
            fingers = [{"x": at[0] + side * gap, "y": at[1]} for side in (-1, 1) if gap]
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=fingers)
        return self.view()

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    require("chromium", "chromium")
    started = Browser(tmp_path_factory.mktemp("profile"))
    try:
        started.attach()
        started.resize(1000, 800)
        yield started
    finally:
        started.close()
