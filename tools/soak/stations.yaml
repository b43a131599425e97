# Every station has a `reading` that its device changes twenty times a second, and a `command`.
state_dir: state
store: {archive_max_size: 2MiB}
sedona: {listen: "${SEDONA}"}
api: {listen: "127.0.0.1:0", max_event_backlog: 5000}
lines:
  json:
    <<: &broker
      host: 127.0.0.1:${BROKER}
      ping_interval: 1s
      reply_timeout: 2s
      connect_timeout: 2s
      max_reconnect_delay: 1s
      write_timeout: 2s
    protocol: mqtt
    topic_filter: plant/#
    payload_type: json
    publish_qos: 2
    discover: true
    stations:
      s:
        address: plant/s
        timeout: 3s
        points:
          reading: {type: Ci, address: JA=n, archive: true}
          command: {type: Co, topic: command/s}
          # spare
  spb:
    <<: *broker
    protocol: mqtt
    topic_filter: spBv1.0/Plant/#
    payload_type: sparkplug
    sparkplug_host_id: soak
    rebirth_cooldown: 1s
    stations:
      s:
        address: Plant/Node
        timeout: 3s
        points:
          reading: {type: Ci, address: SA=n, archive: true}
          command: {type: Co, address: "ST=Int32;SA=command"}
  tcp:
    <<: &modbus
      protocol: modbus
      poll: 50ms
      timeout: 300ms
      max_backoff: 1s
      max_reconnect_delay: 1s
      stations:
        s:
          address: 1
          points:
            reading: {type: Ci, address: "input:0", format: u32, archive: true}
            command: {type: Co, address: "holding:10", format: u32, write_only: true}
    host: 127.0.0.1
    port: ${MODBUS}
    connect_timeout: 2s
  rtu:
    <<: *modbus
    device: ${FOLDER}/ttyBUS
    baudrate: 115200
  can:
    protocol: can
    interface: slcan
    channel: ${FOLDER}/ttyCAN
    max_reconnect_delay: 1s
    stations:
      s: {address: 0x100, timeout: 2s, points: {reading: {type: Ci, address: "0|32@1+", archive: true}}}
      out: {address: 0x200, length: 4, points: {command: {type: Co, address: "0|32@1+"}}}
  goco:
    protocol: goco
    listen: "${GOCO}"
    stations:
      s:
        address: 1234/002/00001
        key: soak
        timeout: 3s
        points:
          reading: {type: Ci, address: mc1.1, archive: true}
          command: {type: TxtO, address: "sms:123"}
  edge:
    <<: *broker
    protocol: sparkplug-edge
    group_id: Site
    edge_node_id: Gateway
    publish: "*.s.reading"
  plain:
    <<: *broker
    protocol: mqtt-publish
    publish: "*.s.reading"
  cloud:
    <<: *broker
    protocol: juconn
    serial_number: "01234567"
    customer_id: c
    gateway_id: g
    result_timeout: 2s
    writable: tcp.s.command
    realtime: {send_time: 1s, sensors: {N: {point: tcp.s.reading}}}
