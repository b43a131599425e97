#!/bin/bash
# What vm.sh runs in its guest. The third serial port carries the results.
exec >/dev/ttyS2 2>&1
set -u
export PATH=/usr/local/bin:/usr/sbin:/usr/bin

check() {
  for _ in $(seq 90); do
    eval "$2" >/dev/null 2>&1 && echo "ok: $1" && return
    sleep 1
  done
  echo "FAILED: $1"
  kom status
  kom get
  journalctl -u kom -n 40 --no-pager
  exit 1
}
shows() { kom get "$1" | grep -qE -- "$2"; }
add_bus() { ip link add vcan0 type vcan && ip link set vcan0 mtu 72 up; }
process() { systemctl show -P MainPID kom; }

modprobe -a can can_raw vcan && add_bus
cd /srv && tar -xzf kom-*.tar.gz && kom-*/install.sh
cat >>/etc/kom/stations.yaml <<'YAML'
  rs485:
    protocol: modbus
    transport: rtu
    device: /dev/ttyS1
    stations: {meter: {address: 1, poll: 1h, points: {u: {type: Ai, address: "input:0"}}}}
  can:
    protocol: can
    interface: socketcan
    channel: vcan0
    fd: true
    max_reconnect_delay: 1s
    stations:
      ecu:
        address: 0x100
        points: {level: {type: Ai, address: "55|16@0+", scale: 0.01, archive: true}}
      wide: {address: 0x101, points: {last: {type: Ci, address: "504|8@1+"}}}
      engine: {address: "pgn:65262", points: {coolant: {type: Ai, address: "0|8@1+", offset: -40}}}
      valve: {address: 0x200, points: {opening: {type: Co, address: "8|16@1+"}}}
YAML

systemctl start kom
check "the unit reports readiness" 'systemctl is-active kom'
check "it runs as kom, without capabilities" \
  '[ "$(ps -o user= -p "$(process)")" = kom ] && grep -E "CapEff:\s0+$" "/proc/$(process)/status"'
check "the serial port and SocketCAN open" '[ "$(kom status | grep -c " connected ")" = 2 ]'
systemd-analyze security --no-pager kom | tail -n 1

check "a standard frame" 'cansend vcan0 100#000073D9FF1D06C3; shows can.ecu.level "17.31 .* ok"'
check "a CAN FD frame" 'cansend vcan0 101##0$(printf "%0126d" 0)2A; shows can.wide.last " 42 .* ok"'
check "a J1939 frame" 'cansend vcan0 18FEEE05#82FFFFFFFFFFFFFF; shows can.engine.coolant "90.0 .* ok"'
check "kernel filters are set" 'grep -E "vcan0 +100 " /proc/net/can/rcvlist_*'
candump -L vcan0,200:7FF >/tmp/dump &
check "candump listens" '[ "$(cat /proc/net/can/rcvlist_* | grep -cE "vcan0 +200 ")" -ge 2 ]'
kom set can.valve.opening 4660
check "a write is one frame" '[ "$(grep -cE "200#(#.)?003412" /tmp/dump)" = 1 ]'
kill %1
before=$(kom status | grep -oP '^can .*received=\K[0-9]+')
cangen vcan0 -I 100 -L 8 -D i -g 2 -n 2000
check "none of 2000 frames is lost" 'kom status | grep -E "^can .*received=$((before + 2000))\b"'

ip link set vcan0 down
check "a bus that goes down invalidates" 'shows can.ecu.level INVALID'
ip link set vcan0 up
check "and recovers" 'cansend vcan0 100#0000000000000064; shows can.ecu.level " 1.0 .* ok"'
ip link delete vcan0
check "a bus that vanishes invalidates" 'shows can.ecu.level INVALID'
add_bus
check "and recovers" 'cansend vcan0 100#00000000000000C8; shows can.ecu.level " 2.0 .* ok"'

first=$(process)
echo '      extra: {address: 0x300, points: {b: {type: Ci, address: "0|8@1+"}}}' >>/etc/kom/stations.yaml
systemctl reload kom
check "a reload adds a station" 'cansend vcan0 300#07; shows can.extra.b " 7 .* ok"'
echo 'nonsense: 1' >>/etc/kom/stations.yaml
systemctl reload kom 2>/dev/null && echo "FAILED: a bad file was reloaded" && exit 1
check "a bad file fails the reload, and the driver goes on" '[ "$(process)" = "$first" ]'
check "the unit's status says so" 'systemctl show -P StatusText kom | grep nonsense'
sed -i '$d' /etc/kom/stations.yaml
echo 'LATE_ID=0x301' >/etc/kom/environment && chmod 600 /etc/kom/environment
echo '      late: {address: "${LATE_ID}", points: {b: {type: Ci, address: "0|8@1+"}}}' >>/etc/kom/stations.yaml
systemctl reload kom
check "a reload takes a new variable" 'cansend vcan0 301#08; shows can.late.b " 8 .* ok"'

kill -STOP "$first"
sleep 60
check "the watchdog restarts a hung driver" '[ "$(process)" != "$first" ] && systemctl is-active kom'
kom-*/install.sh && systemctl restart kom
check "an upgrade keeps the archive" '[ -L /opt/kom/previous ] && kom history can.ecu.level | grep 17.31'
systemctl stop kom
check "it stops cleanly" '[ "$(systemctl show -P Result kom)" = success ]'
echo "all checks have passed"
