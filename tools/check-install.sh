#!/bin/sh
# Install the package as a user would, in a new environment outside the checkout, and run the
# README's first Python example there on one rank and on two.
#
#     tools/check-install.sh wheel    from a wheel built from the working tree
#     tools/check-install.sh git      from the last commit, by a git+file:// address
set -eu

case ${1:-} in
wheel | git) ;;
*) echo "usage: $0 wheel|git" >&2 && exit 2 ;;
esac

root=$(cd "$(dirname "$0")/.." && pwd)
python=$("$root/tools/find-python.sh")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
cd "$work"

awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' "$root/README.md" >example.py
if [ ! -s example.py ]; then
    echo "README.md has no Python example to run." >&2
    exit 1
fi

unset PYTHONPATH
"$python" -m venv env
PATH=$work/env/bin:$PATH

if [ "$1" = wheel ]; then
    # Built from a copy, so that nothing left in build/ by an earlier run gets in.
    mkdir source
    cp -R "$root/pyproject.toml" "$root/README.md" "$root/fem_imf" source
    [ ! -f "$root/LICENSE" ] || cp "$root/LICENSE" source
    pip wheel --quiet --no-deps --wheel-dir dist ./source
    # The package's own metadata chooses the dependencies; the lock file only fixes their versions.
    sed -n 's/^\([a-z].*\) \\$/\1/p' "$root/requirements.lock" >versions.txt
    pip install --quiet --no-compile --constraint versions.txt "$(echo dist/*.whl)[dolfinx]"
    rm -r source
else
    # The pip that comes with Python 3.12 refuses a file address without a host.
    pip install --quiet --no-compile "fem-imf[dolfinx] @ git+file://localhost$root"
fi

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
timeout -k 10 600 python example.py
timeout -k 10 600 mpirun -n 2 python example.py
echo "The README's example ran from the $1 install."
