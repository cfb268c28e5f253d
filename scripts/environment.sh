# Sourced by the other scripts, from the checkout's root.

# use_environment FOLDER PIP_ARGUMENT...: make a virtual environment if need be, install into it and put it on PATH.
use_environment() {
    local folder=$1 python=${PYTHON:-python3} wanted
    shift
    wanted=$({ echo "$PWD" "$@"; cat setup.py requirements.txt requirements-ros.txt; } | cksum)
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
            echo "This needs Python 3.10 or later. Name one with, for example, PYTHON=python3.12." >&2
            exit 1
        fi
        echo "Installing into $folder ..." >&2
        # A sourced ROS is built against the system's Python packages, so those stay visible.
        "$python" -m venv ${ROS_DISTRO:+--system-site-packages} "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check \
            ${ROS_DISTRO:+--requirement requirements-ros.txt} "$@"
        echo "$wanted" > "$folder/installed"
    fi
    export PATH="$PWD/$folder/bin:$PATH"
}
