# Run by `make test-service`, as root, inside a throwaway system.
set -euo pipefail
unit=edgeforce@check
trap 'echo "failed at line $LINENO"; journalctl --no-pager -n 40 -u $unit' ERR

show() { systemctl show --value -p "$1" $unit; }
is() { [ "$(show "$1")" = "$2" ]; }
view() { python3 -c 'from urllib.request import urlopen; urlopen("http://127.0.0.1:8080/health.json")' 2>/dev/null; }
within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 1
    done
}

PIP_NO_INDEX=1 PIP_FIND_LINKS=/check/wheels /check/deploy/install.sh /check/wheels/edgeforce-*.whl
edgeforce init beam -o /etc/edgeforce/check.toml
echo "EDGEFORCE_OPTIONS=--view 8080" >/etc/edgeforce/check.env

python3 -m http.server --bind 127.0.0.1 --directory /var/empty 8080 >/dev/null 2>&1 &
squatter=$!
systemctl start $unit
within 30 compgen -G "/var/lib/edgeforce/check/*.tdms"
[ -z "$(journalctl --no-pager -u $unit | grep Compiling)" ]
echo "ok: the installer has compiled all that this rig needs"
echo "ok: it is ready and logs, though its view's port is taken"
kill $squatter
within 60 view
echo "ok: the view comes up once the port is free"

touch /tmp/.mcc_spi_lockfile
test -e "/proc/$(show MainPID)/root/tmp/.mcc_spi_lockfile"
nsenter --mount --target "$(show MainPID)" touch /tmp/.mcc_spi_lockfile
echo "ok: it shares the lock of the HATs' bus"

kill -STOP "$(show MainPID)"
within 180 is NRestarts 1
within 120 is ActiveState active
echo "ok: the watchdog restarts a frozen process"

systemctl stop $unit
is Result success
edgeforce export /var/lib/edgeforce/check -o /tmp/all.csv
echo "ok: it stops cleanly, and its logs open"

echo "nonsense" >/etc/edgeforce/check.toml
systemctl start $unit 2>/dev/null || true
is ExecMainStatus 2
is ActiveState failed
echo "ok: a faulty rig file is not tried again"
echo "the service passed"
