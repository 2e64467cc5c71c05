#!/bin/bash
# Builds a small Debian, and boots it with no network device to run guest.sh. As root, with
# Debian's mmdebstrap, qemu-system-x86 and e2fsprogs. The image is kept in $PLANEFIX_SCRATCH.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=${PLANEFIX_SCRATCH:-${TMPDIR:-/tmp}/planefix-drives}/vm
root=$work/root released=ab358c1
mkdir -p "$work"

if [ ! -e "$work/built" ]; then
    rm -rf "$root"
    mmdebstrap --variant=apt --include=systemd-sysv,udev,kmod,dbus,procps,python3-venv,linux-image-amd64 bookworm "$root"
    touch "$work/built"
fi
rm -rf "$root/srv/old" "$root/srv/new"
mkdir -p "$root/srv/"{old,new,wheels}
git archive $released | tar -x -C "$root/srv/old"
git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C "$root/srv/new"
for release in old new; do
    .venv/bin/pip wheel --quiet --wheel-dir "$root/srv/wheels" --constraint "$root/srv/$release/constraints.txt" \
        "$root/srv/$release" pymavlink hatchling
done
rm "$root/srv/wheels/"planefix-*

# The processor is emulated, on which compiling would outlast the unit's patience. So both releases'
# kernels are compiled here, for any x86-64. That leaves the first release installed.
rm -rf "$root/var/cache/planefix"
inside() { chroot "$root" env -i PATH=/usr/bin:/usr/sbin PIP_NO_INDEX=1 PIP_FIND_LINKS=/srv/wheels NUMBA_CPU_NAME=generic "$@"; }
for pair in new:/srv/kernels old:/var/cache/planefix; do
    inside ROOT=/. "/srv/${pair%:*}/systemd/install.sh" >/dev/null
    inside NUMBA_CACHE_DIR="${pair#*:}" /opt/planefix/bin/python -c \
        'import pkgutil; where = "planefix.daemon" if pkgutil.find_loader("planefix.daemon") else "daemon"
where += ".live" if pkgutil.find_loader(f"{where}.live") else ""
warming = pkgutil.resolve_name(f"{where}.warmup"); warming.warm_up_fusion(); warming.warm_up_outputs()'
done
mkdir -p "$root/etc/systemd/system/planefix.service.d"
printf '[Service]\nEnvironment=NUMBA_CPU_NAME=generic\n' >"$root/etc/systemd/system/planefix.service.d/generic.conf"
cat >"$root/etc/systemd/system/trial.service" <<UNIT
[Unit]
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /srv/new/tests/vm/guest.sh
StandardOutput=tty
TTYPath=/dev/ttyS0
UNIT
rm -f "$work/"{disk,monitor,cable,log}
mke2fs -q -t ext4 -d "$root" "$work/disk" 6G

# The simulator writes to a console, which a cable joins to a USB adapter that is plugged in later.
quiet="quiet systemd.show_status=0 systemd.mask=serial-getty@ttyS0.service systemd.mask=serial-getty@hvc0.service"
timeout 2400 qemu-system-x86_64 -cpu Nehalem -smp 2 -m 3G -nic none -display none -no-reboot \
    -kernel "$root"/boot/vmlinuz-* -initrd "$root"/boot/initrd.img-* \
    -append "root=/dev/vda rw console=ttyS0 systemd.wants=trial.service $quiet" \
    -drive "file=$work/disk,format=raw,if=virtio" -serial stdio -monitor "unix:$work/monitor,server,nowait" \
    -chardev "socket,id=simulator,path=$work/cable,server=on,wait=off" -device virtio-serial -device virtconsole,chardev=simulator \
    -chardev "socket,id=adapter,path=$work/cable" -device qemu-xhci </dev/null |
    while IFS= read -r line; do
        echo "$line" | tee -a "$work/log"
        if [[ $line == "plug the adapter in"* ]]; then
            .venv/bin/python -c 'import socket, sys, time
with socket.socket(socket.AF_UNIX) as monitor:
    monitor.connect(sys.argv[1])
    monitor.sendall(b"device_add usb-serial,chardev=adapter\n")
    time.sleep(1)' "$work/monitor"
        fi
    done
rm "$work/disk"
grep -q '^all hold' "$work/log"
