#!/bin/bash
# Inside the machine that boot.sh builds: the service under a real systemd.
set -euo pipefail
trap 'echo "FAILED at line $LINENO"; journalctl --no-pager -n 40 -u planefix' ERR
export PIP_NO_INDEX=1 PIP_FIND_LINKS=/srv/wheels NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/srv/kernels
property() { systemctl show --value -p "$1" planefix; }
journal() { journalctl --no-pager -o cat -u planefix "$@"; }
knows_witnesses() { planefix status --json | grep -c witness_gap_m || true; }
password='s@fe:t#o-print'

[ "$(ls /sys/class/net)" = lo ]
echo "$password" >/etc/planefix/ntrip-password
cat >/etc/planefix/planefix.yaml <<CONFIG
imu: {grade: tactical}
gnss: {code_sigma_m: 0.5, phase_sigma_m: 0.005}
rover: {port: /dev/ttyUSB0, rate_hz: 1}
base: {url: "ntrip://demo@127.0.0.1:2101/SIM", retry_s: 0.1}
outputs: [{format: nmea, to: "tcp-listen://127.0.0.1:10110"}]
CONFIG
systemctl enable --quiet --now planefix
[ "$(knows_witnesses)" = 0 ]
[ ! -d /sys/module/usbserial ]
echo "ok: the first release is ready"

cp -r /srv/kernels/. /var/cache/planefix
chown -R planefix: /var/cache/planefix
/srv/new/systemd/install.sh >/dev/null
[ "$(property ActiveState)" = active ]
[ "$(knows_witnesses)" = 1 ]
echo "ok: the upgrade runs the new code, with the old config"

echo "plug the adapter in"
udevadm wait --timeout=60 /dev/ttyUSB0
/opt/planefix/bin/python /srv/new/tests/vm/drive.py
echo "ok: a fix in the NMEA, through an adapter plugged in after the start, with the credential"

[ "$(journal -p info..info | grep -c '^ready')" = 2 ]
[ "$(journal -p warning..warning | grep -c '^cannot open /dev/ttyUSB0')" -ge 1 ]
[ "$(journalctl --no-pager | grep -cF "$password" || true)" = 0 ]
echo "ok: the journal has its lines by priority, and no password"

kill -STOP "$(property MainPID)"
for _ in $(seq 300); do
    [ "$(property NRestarts) $(property ActiveState)" = "1 active" ] && break
    sleep 1
done
[ "$(journal | grep -c 'Watchdog timeout')" = 1 ]
/opt/planefix/bin/python /srv/new/tests/vm/drive.py
echo "ok: the watchdog restarted a hung daemon, which fixed again"

systemctl stop planefix
[ "$(property Result)" = success ]
[ "$(find /var/lib/planefix/captures -name '*.mcap' | wc -l)" = 3 ]
echo "ok: it stops cleanly, and has left a capture of each run"
echo "all hold"
