"""What is shipped, and how it behaves where it is installed."""

import json
import os
import re
import subprocess
import sys
import tarfile
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.version import Version

from sarcd_xr._install import how_to_install

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sarcd_xr"
#: What a cloud notebook has imported before the package is installed.
NOTEBOOK = {
    "affine": "2.4.0",
    "fsspec": "2025.3.0",
    "matplotlib": "3.10.0",
    "numba": "0.60.0",
    "numpy": "2.0.2",
    "pandas": "2.2.2",
    "psutil": "5.9.5",
    "xarray": "2025.12.0",
}
KERNEL = """
from sarcd_xr._jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def run(*words, **options):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """A folder with the sdist, and the wheel that was built from it."""
    pytest.importorskip("hatchling")
    folder = tmp_path_factory.mktemp("dist")
    run("-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return folder


@pytest.fixture
def wheel(dist):
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as archive:
        yield archive


def metadata(wheel, name):
    (path,) = (path for path in wheel.namelist() if path.endswith(f".dist-info/{name}"))
    return wheel.read(path).decode()


def test_wheel_holds_the_package_and_nothing_else(wheel):
    weights = [f"nets/weights/{net}.safetensors" for net in ("merlin", "sar2sar", "uncertainty")]
    sources = (
        path for kind in ("py", "pyi", "js", "css", "html") for path in PACKAGE.rglob(f"*.{kind}")
    )
    modules = [path.relative_to(PACKAGE).as_posix() for path in sources]
    expected = {f"sarcd_xr/{name}" for name in [*weights, *modules, "py.typed", "__init__.pyi"]}
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    for name in weights:
        assert wheel.read(f"sarcd_xr/{name}") == (PACKAGE / name).read_bytes()


def test_wheel_installs_the_command(wheel):
    assert "[console_scripts]\nsarcd = sarcd_xr.cli:main" in metadata(wheel, "entry_points.txt")


def test_every_imported_library_is_declared(wheel):
    declared = re.findall(r"^Requires-Dist: ([\w-]+)", metadata(wheel, "METADATA"), re.M)
    source = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    imported = set(re.findall(r"^ *(?:from|import) (\w+)", source, re.M)) - {"sarcd_xr"}
    providers = packages_distributions()
    libraries = imported & providers.keys() - sys.stdlib_module_names
    assert "numpy" in libraries
    for library in libraries:
        names = {library, *providers[library]}
        assert {name.lower().replace("_", "-") for name in names} & set(declared), library


def test_every_direct_dependency_has_a_lower_bound_to_test(wheel):
    needs = re.findall(r"^Requires-Dist: (.*)", metadata(wheel, "METADATA"), re.M)
    for_users = [need for need in needs if not re.search("extra == '(bench|dev|test)'", need)]
    pins = dict(pin.split("==") for pin in run(ROOT / "tools/oldest.py").split())
    assert len(pins) == len(for_users)
    for name, shipped in NOTEBOOK.items():
        assert Version(pins[name]) <= Version(shipped), name


@pytest.mark.parametrize(
    ("origin", "command"),
    [
        ({"url": ROOT.as_uri(), "dir_info": {}}, f'"{ROOT}[deep]"'),
        ({"url": ROOT.as_uri(), "dir_info": {"editable": True}}, f'-e "{ROOT}[deep]"'),
        (
            {"url": "https://example.org/x.git", "vcs_info": {"vcs": "git", "commit_id": "abc"}},
            '"sarcd-xr[deep] @ git+https://example.org/x.git@abc"',
        ),
        ({"url": (ROOT / "deleted").as_uri(), "dir_info": {}}, '".[deep]"'),
        ({"url": "https://example.org/x.whl?token=secret", "archive_info": {}}, '".[deep]"'),
        (None, '".[deep]"'),
    ],
    ids=["checkout", "editable", "git", "deleted checkout", "wheel", "unknown"],
)
def test_an_extra_is_installed_from_where_the_package_came(tmp_path, monkeypatch, origin, command):
    (info := tmp_path / "sarcd_xr-0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: sarcd-xr\nVersion: 0\n")
    if origin:
        (info / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(tmp_path)
    advice = how_to_install("deep")
    assert advice.endswith(f": pip install {command}")
    assert ("In a checkout" in advice) == (command == '".[deep]"')


def test_no_message_installs_the_package_by_its_bare_name():
    for folder in ("sarcd_xr", "pipelines", "benchmarks", "training"):
        for path in set((ROOT / folder).rglob("*.py")) - {PACKAGE / "_install.py"}:
            assert not re.search(r"pip install.*sarcd", path.read_text(encoding="utf-8")), path


def test_sdist_holds_no_environment_or_training_output(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        names = [name.partition("/")[2] for name in archive.getnames()]
    assert {"LICENSE", "README.md", "tests/conftest.py", "training/shipped.py"} <= set(names)
    assert {"Makefile", "tools/oldest.py"} <= set(names)
    assert not [name for name in names if re.search(r"\.venv|training/work|__pycache__", name)]


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME places the user's cache")
@pytest.mark.parametrize("user_cache", [True, False], ids=["user cache", "no cache"])
def test_kernels_run_from_a_read_only_install(tmp_path, user_cache):
    install, cache = tmp_path / "install", tmp_path / "cache"
    install.mkdir()
    (install / "tiny.py").write_text(KERNEL)
    # Permissions do not stop root, but a file in the place of a folder does.
    (install / "__pycache__").touch()
    if not user_cache:
        cache.touch()
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(cache)

    assert run(install / "tiny.py", env=env).split() == ["42", "0"]
    assert bool(list(tmp_path.rglob("*.nbi"))) == user_cache
    if user_cache:
        assert run(install / "tiny.py", env=env).split() == ["42", "1"]


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_kernels_run_when_their_cache_cannot_be_filled(tmp_path):
    program = (
        "import resource, numpy; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048));"
        "from sarcd_xr.stats.boxes import known_mean;"
        "assert known_mean(numpy.ones((2, 1, 1), 'f4')) == 1"
    )
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run([sys.executable, "-c", program], env=os.environ | cache, check=True)


def test_no_detector_imports_another():
    for path in (PACKAGE / "detectors").glob("*/*.py"):
        imported = re.findall(r"sarcd_xr\.detectors(?:\.| import )(\w+)", path.read_text())
        assert set(imported) <= {"common", path.parent.name}, path


def test_no_folder_has_over_fifteen_modules():
    folders = [path.parent for path in PACKAGE.rglob("*.py")]
    assert not {folder for folder in folders if folders.count(folder) > 15}
