#!/bin/bash
# Builds a small Debian, and boots it with no network device to run guest.sh. As root, with KVM and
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
timeout 1500 qemu-system-x86_64 -accel kvm -cpu host -smp 2 -m 3G -nic none -display none -no-reboot \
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
