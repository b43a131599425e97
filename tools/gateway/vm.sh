#!/usr/bin/env bash
# Boot Debian in QEMU with no network, install the x86-64 bundle there, and try the systemd unit and
# the CAN line on real SocketCAN against can-utils. in_vm.sh holds the checks.
#
# Needs root, and the packages mmdebstrap, e2fsprogs and qemu-system-x86. It keeps the system in
# build/vm.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/vm
system=$work/system

if [[ ! -e $system/vmlinuz ]]; then
  mkdir -p "$work"
  mmdebstrap --quiet --variant=minbase bookworm "$system" \
    --include=can-utils,dbus,iproute2,kmod,linux-image-amd64,procps,python3,systemd-sysv,udev
fi
rm -rf "$system/srv" && mkdir "$system/srv"
python3 tools/gateway/bundle.py x86-64 --extras '' --output "$system/srv"
cp tools/gateway/in_vm.sh "$system/srv"
rm -f "$work/disk"
mke2fs -q -t ext4 -d "$system" "$work/disk" 2G

options='root=/dev/vda rw console=ttyS0 quiet systemd.show_status=0 systemd.unit=multi-user.target'
options+=' systemd.wants=kernel-command-line.service systemd.run=/srv/in_vm.sh'
options+=' systemd.run_success_action=poweroff systemd.run_failure_action=poweroff'
timeout 1800 qemu-system-x86_64 -m 1024 -nic none -display none -no-reboot \
  -serial "file:$work/console" -serial null -serial "file:$work/checks" \
  -drive "file=$work/disk,format=raw,if=virtio" \
  -kernel "$system/vmlinuz" -initrd "$system/initrd.img" -append "$options"
cat "$work/checks"
grep -q 'all checks have passed' "$work/checks"
