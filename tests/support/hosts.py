"""A Dask cluster on several hosts, each of which is a network and a mount namespace.

The hosts are joined by a bridge in the scheduler's namespace, and have no route to anything else.
They share the machine's disk, but for one folder, which holds their temporary folder and home.
"""

import os
import subprocess
import sys
from contextlib import contextmanager

from processes import ENVIRONMENT
from services import daemons_in_a_folder, require, unavailable

SCHEDULER = "tcp://10.0.0.1:8786"
WORKERS = {"a": "10.0.0.2", "b": "10.0.0.3"}
_OWN_DISK = 'mount -t tmpfs none "$0" && mkdir "$0/tmp" "$0/home" && exec "$@"'
#: Dask would wait five minutes for a silent worker.
_IMPATIENT = ("SCHEDULER__WORKER_TTL", "COMM__TIMEOUTS__TCP", "COMM__TIMEOUTS__CONNECT")


class Hosts:
    def __init__(self, daemons):
        self.daemons, self.private = daemons, daemons.folder / "private"
        for name in ("tmp", "home"):
            (self.private / name).mkdir(parents=True)
        self._environment = (
            ENVIRONMENT
            | {"TMPDIR": str(self.private / "tmp"), "HOME": str(self.private / "home")}
            | {f"DASK_DISTRIBUTED__{name}": "11s" for name in _IMPATIENT}
        )

    def name(self, host):
        return f"{self.daemons.folder.name}-{host}"

    def ip(self, host, words):
        subprocess.run(["ip", "-n", self.name(host), *words.split()], check=True)

    def add(self, host):
        made = subprocess.run(["ip", "netns", "add", self.name(host)], check=False)
        if made.returncode:
            unavailable("namespaces", "this user may not make a network namespace")
        self.daemons.callback(subprocess.run, ["ip", "netns", "delete", self.name(host)])
        self.ip(host, "link set dev lo up")

    def cut(self, host):
        self.ip("hub", f"link set dev to-{host} down")

    def _python(self, host, words, own_disk):
        disk = ["unshare", "--mount", "sh", "-c", _OWN_DISK, self.private] * own_disk
        return ["ip", "netns", "exec", self.name(host), *disk, sys.executable, *words]

    def start(self, host, *words):
        command = self._python(host, ["-m", "dask", *words, "--no-dashboard"], True)
        self.daemons.start(host, *command, env=self._environment)

    @contextmanager
    def client(self, *words):
        """Python beside the scheduler. It alone sees what the tests put in ``private``."""
        command = list(map(str, self._python("hub", words, False)))
        merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, env=self._environment, **merged) as process:
            try:
                yield process
            finally:
                process.kill()

    def printed_by(self, client):
        printed = client.communicate(timeout=300)[0]
        assert client.returncode == 0, printed + self.daemons.printed()
        return printed


@contextmanager
def several_hosts():
    require("namespaces", "ip", "unshare")
    if os.geteuid() != 0:
        unavailable("namespaces", "namespaces need root")
    with daemons_in_a_folder() as daemons:
        hosts = Hosts(daemons)
        for host in ("hub", *WORKERS):
            hosts.add(host)
        hosts.ip("hub", "link add name hub type bridge")
        hosts.ip("hub", "address add 10.0.0.1/24 dev hub")
        hosts.ip("hub", "link set dev hub up")
        hosts.start("hub", "scheduler", "--host", SCHEDULER)
        for host, address in WORKERS.items():
            peer = f"peer name own netns {hosts.name(host)}"
            hosts.ip("hub", f"link add name to-{host} type veth {peer}")
            hosts.ip("hub", f"link set dev to-{host} master hub up")
            hosts.ip(host, f"address add {address}/24 dev own")
            hosts.ip(host, "link set dev own up")
            hosts.start(host, "worker", SCHEDULER, "--host", address, "--nthreads", 1, "--no-nanny")
        daemons.wait_until(lambda: daemons.printed().count("Registered to") == len(WORKERS))
        yield hosts
