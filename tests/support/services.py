"""Fixtures that run real services on loopback: SeaweedFS for S3, and a SLURM of one node.

A test whose service is absent is skipped, unless SARCD_SERVICES names that service.
"""

import ipaddress
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

SLURM_CONF = """\
ClusterName=sarcd
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
KillWait=5
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=8 RealMemory=64000
PartitionName=main Nodes=node Default=YES State=UP
PartitionName=short Nodes=node State=UP
"""


def unavailable(service, reason):
    if service in os.environ.get("SARCD_SERVICES", "").split():
        pytest.fail(f"SARCD_SERVICES names {service}, but {reason}")
    pytest.skip(reason)


def require(service, *programs):
    if absent := [name for name in programs if not shutil.which(name)]:
        unavailable(service, f"{service} is not on PATH: there is no {', '.join(absent)}")


def free_ports(count):
    """Ports below those that the system hands out, so that no other test takes them meanwhile."""
    ports = []
    for port in range(20_000 + os.getpid() % 500 * 20, 32_000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise AssertionError("no free ports")


class Daemons(ExitStack):
    """Processes that log to a folder, and are killed on the way out."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.logs = folder, {}

    def start(self, name, *words, env=None):
        log = self.folder / f"{name}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, words)), stdout=file, stderr=file, cwd=self.folder, env=env
            )
        self.logs[process] = log
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def printed(self):
        return "".join(f"\n{log.name}:\n{log.read_text()[-4000:]}" for log in self.logs.values())

    def wait_until(self, condition, seconds=300):
        """Return the first true value of the condition. Fail with the logs if a process ends."""
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert all(process.poll() is None for process in self.logs), self.printed()
            assert time.monotonic() < deadline, f"timed out{self.printed()}"
            time.sleep(0.25)
        return value


@contextmanager
def daemons_in_a_folder():
    # Not pytest's folder: a socket's path must be short, and munged wants it open to all.
    with tempfile.TemporaryDirectory(prefix="sarcd-", ignore_cleanup_errors=True) as name:
        Path(name).chmod(0o755)
        with Daemons(Path(name)) as daemons:
            yield daemons


@pytest.fixture(scope="module")
def seaweedfs():
    """The files of an S3 server with the bucket `sar`. The AWS_ variables lead to it."""
    require("seaweedfs", "weed")
    s3fs = pytest.importorskip("s3fs")
    with daemons_in_a_folder() as daemons, pytest.MonkeyPatch.context() as patch:
        folder, key, secret = daemons.folder, "dummy", "dummy-secret"
        user = {"name": "test", "credentials": [{"accessKey": key, "secretKey": secret}]}
        user["actions"] = ["Admin", "Read", "Write", "List"]
        (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
        parts = ("master", "volume", "filer", "s3")
        names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        options = ports | {
            "dir": folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.electionTimeout": "1s",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 32,
            "volume.minFreeSpace": "50MiB",
            "filer.localSocket": folder / "filer.socket",
            "s3.localSocket": folder / "s3.socket",
            "s3.config": folder / "s3.json",
            "s3.port.iceberg": 0,
        }
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        flags = [f"-{name}={value}" for name, value in options.items()]
        daemons.start("weed", "weed", "server", "-s3", *flags)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", key)
        patch.setenv("AWS_SECRET_ACCESS_KEY", secret)
        patch.setenv("no_proxy", "127.0.0.1")
        endpoint = f"http://127.0.0.1:{ports['s3.port']}"
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        files = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", ports["s3.port"])) == 0

        def stores():
            with suppress(OSError):
                if not files.exists("sar"):
                    files.mkdir("sar")
                files.pipe_file("sar/ready", bytes(10_000))
                files.rm_file("sar/ready")
                return True

        daemons.wait_until(listens)
        daemons.wait_until(stores)
        # fsspec keeps a file system for each set of options, with the endpoint it first found.
        s3fs.S3FileSystem.clear_instance_cache()
        daemons.callback(s3fs.S3FileSystem.clear_instance_cache)
        yield files


class Slurm:
    """The commands of one SLURM."""

    def __init__(self, conf):
        foreign = ("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.environment["SLURM_CONF"] = str(conf)

    def __call__(self, *words):
        return subprocess.check_output(words, env=self.environment, text=True, timeout=300)

    def jobs(self, states="PENDING,RUNNING,COMPLETING"):
        return set(self("squeue", "--noheader", "--format=%i", f"--states={states}").split())


@pytest.fixture(scope="module")
def slurm():
    """A SLURM with the partitions `main` and `short`, whose one node claims 8 cores and 64 GB."""
    require("slurm", "munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo", "squeue")
    if os.geteuid() != 0:
        unavailable("slurm", "slurmd needs root")
    # SLURM listens either everywhere or at the address of the host's name.
    host, address = socket.gethostname(), None
    with suppress(OSError):
        address = socket.gethostbyname(host)
    if not address or not ipaddress.ip_address(address).is_loopback:
        unavailable("slurm", f"the host's name {host} is not that of a loopback address")
    pytest.importorskip("dask_jobqueue")
    with daemons_in_a_folder() as daemons:
        folder = daemons.folder
        conf, key = folder / "slurm.conf", folder / "munge.key"
        values = {"host": host.split(".")[0], "address": address, "ports": free_ports(2)}
        conf.write_text(SLURM_CONF.format(folder=folder, **values))
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemons.start("munged", "munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        daemons.wait_until((folder / "munge.socket").exists)
        command = Slurm(conf)
        daemons.start("slurmctld", "slurmctld", "-D", env=command.environment)
        daemons.start("slurmd", "slurmd", "-D", "-N", "node", env=command.environment)

        def idle():
            with suppress(subprocess.CalledProcessError):
                return command("sinfo", "--noheader", "--format=%T").split() == ["idle"]

        daemons.wait_until(idle)
        yield command
        # Jobs are not children of slurmd, and would outlive it.
        if left := command.jobs():
            command("scancel", *left)
            daemons.wait_until(lambda: not command.jobs())
