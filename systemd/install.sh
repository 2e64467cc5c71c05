#!/bin/sh
# Installs or upgrades planefix as a service: sudo systemd/install.sh [WHEEL]
# It keeps an existing config, password and udev rules. ROOT=/some/folder stages the files there.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
source=${1:-$(dirname "$here")}
root=${ROOT:-}

if [ -z "$root" ] && [ "$(id -u)" != 0 ]; then
    echo "install.sh: run it as root" >&2
    exit 2
fi
if [ $# = 0 ] && [ ! -f "$source/pyproject.toml" ]; then
    echo "install.sh: outside a checkout, name the wheel to install" >&2
    exit 2
fi

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
if ! { recent "$root/opt/planefix/bin/python" && "$root/opt/planefix/bin/python" -m pip --version >/dev/null 2>&1; }; then
    if ! recent "${PYTHON:-python3}"; then
        echo "install.sh: needs Python 3.11 or later; name it with PYTHON=/usr/bin/python3.11" >&2
        exit 2
    fi
    # --copies, because the unit cannot follow a link into a home folder.
    "${PYTHON:-python3}" -m venv --clear --copies "$root/opt/planefix"
fi
if [ "$(uname -m)" != x86_64 ] && ! command -v cc >/dev/null &&
    ! "$root/opt/planefix/bin/python" -c 'import hatanaka' 2>/dev/null; then
    echo "install.sh: on this processor one dependency, hatanaka, needs a C compiler: install gcc" >&2
    exit 2
fi
pins=$(dirname "$here")/constraints.txt
[ -f "$pins" ] || pins=/dev/null
"$root/opt/planefix/bin/pip" install --quiet --constraint "$pins" "$source" pymavlink cantools python-can
# Not every processor has a build of this one, and only NovAtel's ASCII and compressed logs need it.
"$root/opt/planefix/bin/pip" install --quiet --constraint "$pins" --only-binary :all: novatel-edie ||
    echo "install.sh: going on without the novatel extra" >&2
"$root/opt/planefix/bin/pip" install --quiet --constraint "$pins" --only-binary :all: cyclonedds pyproj ||
    echo "install.sh: going on without the ros2 extra; see docs/ros2.md" >&2
"$root/opt/planefix/bin/pip" install --quiet --force-reinstall --no-deps "$source"

keep() { [ -e "$3" ] || install -D -m "$1" "$2" "$3"; }
install -D -m 644 -t "$root/etc/systemd/system" "$here/planefix.service" "$here/planefix-record.service"
install -D -m 644 "$here/planefix.sysusers" "$root/etc/sysusers.d/planefix.conf"
# A release before this one set a smaller limit. Any other value is the user's own.
[ ! -f "$root/etc/sysctl.d/70-planefix.conf" ] ||
    sed -i 's/^net.core.rmem_max = 4194304$/net.core.rmem_max = 16777216/' "$root/etc/sysctl.d/70-planefix.conf"
keep 644 "$here/70-planefix.conf" "$root/etc/sysctl.d/70-planefix.conf"
keep 644 "$here/70-planefix.rules" "$root/etc/udev/rules.d/70-planefix.rules"
keep 644 "$here/../config/vehicle.yaml" "$root/etc/planefix/planefix.yaml"
keep 600 /dev/null "$root/etc/planefix/ntrip-password"
mkdir -p "$root/usr/local/bin"
ln -sf /opt/planefix/bin/planefix "$root/usr/local/bin/planefix"

# The service's own user fills its cache, since the service trusts what is there and can write to it.
cache=$root/var/cache/planefix
as_service=
if [ -z "$root" ]; then
    systemd-sysusers /etc/sysusers.d/planefix.conf
    install -d -o planefix -g planefix "$cache"
    as_service="setpriv --reuid planefix --regid planefix --clear-groups"
fi
$as_service env NUMBA_CACHE_DIR="$cache" "$root/opt/planefix/bin/planefix" compile ||
    echo "install.sh: going on; the service will compile at its first start" >&2

if [ -z "$root" ]; then
    sysctl --quiet --load /etc/sysctl.d/70-planefix.conf
    udevadm control --reload
    systemctl daemon-reload
    systemctl try-restart planefix.service planefix-record.service
fi
cat <<DONE
Installed. Next:
  edit /etc/planefix/planefix.yaml, and put the caster's password in /etc/planefix/ntrip-password
  sudo CREDENTIALS_DIRECTORY=/etc/planefix planefix check --config /etc/planefix/planefix.yaml
  sudo systemctl enable --now planefix
DONE
