#!/bin/sh
# Print the path of a Python that can run DOLFINx, or say what to install.
# DOLFINx compiles each form at run time, so that takes Python's headers and a C compiler too.
# PYTHON names the only interpreter to try, and CC the compiler.

compiler=${CC:-cc}
if ! command -v "${compiler%% *}" >/dev/null 2>&1; then
    echo "No C compiler ('$compiler') was found, and DOLFINx needs one to compile its forms." >&2
    echo "Install one (Debian, Ubuntu: apt install gcc libc6-dev; Fedora: dnf install gcc)," >&2
    echo "or name yours in CC." >&2
    exit 1
fi

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    # The versions that the lock file is tested on come first.
    for name in python3.12 python3.13 python3 python python3.14 python3.15; do
        command -v "$name"
        # The shims of pyenv fail for a version that is not selected, so look behind them.
        for path in "${PYENV_ROOT:-$(pyenv root || echo "$HOME/.pyenv")}"/versions/*/bin/"$name" \
            "${UV_PYTHON_INSTALL_DIR:-$(uv python dir || echo "$HOME/.local/share/uv/python")}"/*/bin/"$name"; do
            [ -x "$path" ] && echo "$path"
        done
    done
}

probe='
import importlib.util, os, sys, sysconfig
if sys.version_info < (3, 12) or sysconfig.get_config_var("Py_GIL_DISABLED"):
    sys.exit(1)
if importlib.util.find_spec("ensurepip") is None:
    print("%s lacks the venv module." % sys.executable)
elif not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print("%s lacks its C headers." % sys.executable)
else:
    print(sys.executable)
    sys.exit(0)
sys.exit(1)
'

lacking=
while IFS= read -r python; do
    if answer=$("$python" -c "$probe" 2>/dev/null </dev/null); then
        echo "$answer"
        exit 0
    fi
    lacking=${answer:-$lacking}
done <<LIST
$(candidates 2>/dev/null)
LIST

where=${PYTHON:+"at PYTHON=$PYTHON"}
cat >&2 <<TEXT
No usable Python of 3.12 or newer was found ${where:-on PATH, under pyenv or under uv}. $lacking
Install one in any of these ways, or name yours with PYTHON=/path/to/python:
    apt install python3 python3-venv python3-dev    (Debian 13, Ubuntu 24.04 and newer)
    uv python install 3.12
    pyenv install 3.12
TEXT
exit 1
