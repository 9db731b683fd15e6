#!/usr/bin/env bash
# Install the wheel, the sdist and the last commit's git URL, each into a new environment outside
# the checkout, and run `sarcd demo` there without torch.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
python="$(command -v "${PYTHON:-python3}")"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

"$python" -m venv "$work/builder"
"$work/builder/bin/pip" install -q build
"$work/builder/bin/python" -m build --outdir "$work/dist" "$root" >/dev/null

for source in "$work"/dist/*.whl "$work"/dist/*.tar.gz "git+file://$root"; do
  echo "== $source"
  place="$(mktemp -d "$work/try.XXXX")"
  "$python" -m venv "$place/venv"
  (
    cd "$place"
    venv/bin/pip install -q --no-compile "$source"
    venv/bin/python -c 'import importlib.util as u; assert not u.find_spec("torch")'
    venv/bin/sarcd demo
    test -s sarcd-demo/report.html
  )
  rm -rf "$place"
done
echo "The wheel, the sdist and the git URL each install and run the demo."
