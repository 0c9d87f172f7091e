#!/bin/sh
# Installs or upgrades edgeforce as a systemd service, on Debian 12 or later or 64-bit Raspberry Pi OS.
# It also compiles the numerical code for every rig in /etc/edgeforce. It is safe to run again, and never
# changes rigs or logs.
#
#   sudo deploy/install.sh [PACKAGE]    PACKAGE is a wheel or a folder; by default this checkout
#   DESTDIR=DIR deploy/install.sh       only lays out the unit, the udev rule and the folders under DIR,
#                                       and compiles if the program is already in DIR/opt/edgeforce
set -eu
umask 022
here=$(cd "$(dirname "$0")" && pwd)
package=${1:-$(dirname "$here")}
root=${DESTDIR:-}

fail() {
    echo "error: $1" >&2
    exit 2
}

install_files() {
    install -D -m 644 "$here/edgeforce@.service" "$root/etc/systemd/system/edgeforce@.service"
    install -D -m 644 "$here/70-edgeforce.rules" "$root/etc/udev/rules.d/70-edgeforce.rules"
    mkdir -p "$root/etc/edgeforce"
}

# The arguments are a command that changes to the service's user. The cache is the unit's NUMBA_CACHE_DIR.
# The cache is found by the package's path, so -P keeps Python from importing a checkout in the current folder.
compile_kernels() {
    set -- "$@" env NUMBA_CACHE_DIR="$root/var/cache/edgeforce" OPENBLAS_NUM_THREADS=1 \
        "$root/opt/edgeforce/bin/python" -P -m edgeforce.cli.precompile
    has_rigs=
    for rig in "$root"/etc/edgeforce/*.toml; do
        [ -e "$rig" ] || continue
        has_rigs=yes
        echo "Preparing $rig"
        "$@" "$rig" || echo "warning: $rig was not prepared; correct the error above, and install again" >&2
    done
    if [ -z "$has_rigs" ]; then
        echo "Preparing the code that most rigs need"
        "$@"
    fi
}

if [ -n "$root" ]; then
    install_files
    if [ -x "$root/opt/edgeforce/bin/python" ]; then compile_kernels; fi
    exit 0
fi

[ "$(id -u)" = 0 ] || fail "this needs root; run it with sudo"
[ -e "$package" ] || fail "$package does not exist; give a wheel or a checkout"
[ "$(getconf LONG_BIT)" = 64 ] || fail "edgeforce needs a 64-bit system; install 64-bit Raspberry Pi OS"
python=/usr/bin/python3
if ! "$python" -c 'import ensurepip' 2>/dev/null; then
    apt-get update
    apt-get install -y python3-venv
fi
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "edgeforce needs Python 3.11 or later; upgrade to Debian 12"

package=$(realpath "$package")
[ -x /opt/edgeforce/bin/pip ] || "$python" -m venv /opt/edgeforce
/opt/edgeforce/bin/pip install --quiet --prefer-binary "${package}[hat]"
# pip would keep a wheel of the same version number.
/opt/edgeforce/bin/pip install --quiet --force-reinstall --no-deps "$package"
[ -e /usr/local/bin/edgeforce ] || ln -sfn /opt/edgeforce/bin/edgeforce /usr/local/bin/edgeforce

getent passwd edgeforce >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/edgeforce --shell /usr/sbin/nologin edgeforce
for group in dialout spi gpio; do
    if getent group "$group" >/dev/null; then usermod --append --groups "$group" edgeforce; fi
done
install_files
install -d -o edgeforce -g edgeforce /var/cache/edgeforce
cd / # the service's user may not be allowed into the current folder
compile_kernels runuser -u edgeforce --

if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    udevadm control --reload || echo "warning: the udev rule takes effect at the next boot" >&2
fi
echo "Installed. Put a rig in /etc/edgeforce/NAME.toml, then: sudo systemctl enable --now edgeforce@NAME"
echo "The first start of a new rig compiles what that rig still needs, before it reads any device."
echo "A service that is running keeps the old release until: sudo systemctl restart edgeforce@NAME"
