# The keys of stations.yaml with their defaults and choices, under the sections that have them.
# Recorded by tools.surface.
site:
  state_dir: state
  include: null
  api: null
  sedona: null
  store: null
  templates: null
  lines: null
api:
  listen: 127.0.0.1:8021
  token: null
  tls: null
  max_event_readers: 64
  max_event_backlog: 100000
api.tls goco.line.tls:
  cert_file: required
api.tls goco.line.tls juconn.line.tls mqtt.line.tls mqtt-publish.line.tls sparkplug-edge.line.tls:
  key_file: null
sedona:
  listen: 127.0.0.1:8022
  rootpath: /sedona
  allow: ()
store:
  archive_max_age: 2592000.0
  archive_max_size: 268435456
  commit_interval: 1.0
  commit_gap: 0.01
  max_pending: 200000
can.line goco.line juconn.line modbus.line mqtt.line mqtt-publish.line sparkplug-edge.line:
  protocol: required
  description: null
  full_debug: false
  hard_error_after: 60.0
  write_timeout: 5.0
  max_pending_writes: 1000
  reconnect_delay: 0.5
  max_reconnect_delay: 30.0
  stations: null
can.line:
  interface: socketcan
  channel: required
  bitrate: null
  fd: false
  options: null
  dbc: null
  j1939: null
  read_pause: 0.005
  max_queued_frames: 20000
can.station goco.station juconn.station modbus.station mqtt.station mqtt-publish.station sparkplug-edge.station:
  description: null
  mode: 'on'
  mode choices: ['on', 'off', simulated]
  hard_error_after: null
  template: null
  points: null
  points_csv: null
  points_csv_encoding: null
can.station goco.station modbus.station:
  address: required
can.station:
  extended: null
  all_signals: false
  source: null
  destination: null
  priority: null
  length: null
  fd: null
  bitrate_switch: false
  start_data: null
  cycle: null
can.station goco.station modbus.station mqtt.station:
  timeout: null
can.point goco.point juconn.point modbus.point mqtt.point mqtt-publish.point sparkplug-edge.point:
  type: required
  type choices: [Ai, Ao, Ci, Co, Di, Do, TxtI, TxtO, TiA, ToA, TiR, ToR, Qi]
  alias: null
  unit: null
  description: null
  scale: 1.0
  offset: 0.0
  deadband: 0.0
  invalid_values: ()
  stale_after: null
  archive: false
  min: null
  max: null
  start_value: null
can.point goco.point juconn.point modbus.point mqtt-publish.point sparkplug-edge.point:
  address: required
can.point:
  multiplexer: null
  multiplexer_value: null
  special_values: true
goco.line:
  listen: 127.0.0.1:8023
  max_body_size: 8192
  max_connections: 128
  request_timeout: 30.0
goco.line juconn.line mqtt.line mqtt-publish.line sparkplug-edge.line:
  tls: null
goco.line mqtt.line:
  time_zone: UTC
goco.station:
  key: required
  write_expiry: null
  repeat_commands: false
  missing: invalid
  missing choices: [invalid, keep]
  interval: null
  time_events: null
  ap_thresholds: null
  ai_thresholds: null
goco.station mqtt.station:
  time_zone: null
goco.station.ap_thresholds:
  hysteresis: 0.0
  upper: required
  lower: required
goco.station.ai_thresholds:
  hysteresis: 0.0
  upper: required
  lower: required
juconn.line mqtt.line mqtt-publish.line sparkplug-edge.line:
  host: required
  port: null
  transport: tcp
  transport choices: [tcp, websocket, ws]
  websocket_path: /mqtt
  user_name: null
  password: null
  client_id: null
  ping_interval: 60.0
  reply_timeout: 20.0
  connect_timeout: 10.0
  source_interface: null
  source_address: null
  max_packet_size: 16777216
  max_inflight: 32
  max_queued: 1000
juconn.line:
  keep_alive: 300.0
  serial_number: required
  product_name: KOM
  gateway_id: null
  customer_id: null
  data_format: tixml
  data_format choices: [tixml, json, xml]
  tixml_braces: true
  qos: 1
  qos choices: ['0', '1', '2', QoS_0, QoS_1, QoS_2]
  result_timeout: 30.0
  start: true
  connector: CloudConn
  connector choices: [CloudConn, CloudConn2, CloudConn3]
  virtual_devices: false
  gateway_details: null
  controllers: null
  realtime: ()
  readable: ('*',)
  allow_set_config: false
juconn.line mqtt-publish.line sparkplug-edge.line:
  max_outbox_size: 67108864
juconn.line sparkplug-edge.line:
  writable: ()
  command_priority: null
juconn.line.tls mqtt.line.tls mqtt-publish.line.tls sparkplug-edge.line.tls:
  ca_file: null
  cert_file: null
  key_password: null
  verify: true
  server_name: null
juconn.line.controllers:
  name: null
  timeout: null
  custom_fields: null
juconn.line.realtime:
  number: null
  send_time: 3.0
  update_rate: 1.0
  sensors: required
juconn.line.realtime.sensors:
  point: null
  path: null
  lng: null
  type: custom
  type choices: [temperature, humidity, air pressure, water pressure, light, switch, gas content, volume,
    speed, gps, power, current, voltage, custom]
  unit: null
  hysteresis: 0.0
  setpoint: null
  virtual: null
  virtual_device: null
  receive_signal: null
  signal_frequency: null
  custom_fields: null
modbus.line:
  transport: null
  transport choices: [tcp, udp, rtu, ascii, rtu-over-tcp]
  host: null
  port: 502
  connect_timeout: 5.0
  device: null
  baudrate: 9600
  bytesize: 8
  parity: none
  parity choices: [none, even, odd, mark, space, n, e, o, m, s]
  stopbits: 1
  rs485: false
  rs485_rts_on_send: true
  rs485_delay_before_send: 0.0
  rs485_delay_after_send: 0.0
  local_echo: false
  silence: null
  quiet_period: 0.2
  backoff: 1.0
  max_backoff: 30.0
  timeout: 1.0
  retries: 1
  poll: 1.0
  order: ABCD
  order choices: [ABCD, CDAB, BADC, DCBA]
  max_gap: 0
  max_registers: 125
  max_bits: 2000
  force_multiple_write: false
modbus.station:
  retries: null
  poll: null
  order: null
  order choices: [ABCD, CDAB, BADC, DCBA]
  max_gap: null
  max_registers: null
  max_bits: null
  force_multiple_write: null
modbus.point:
  format: u16
  format choices: [u16, i16, u32, i32, u64, i64, f32, f64, bcd16, bcd32, string]
  order: null
  order choices: [ABCD, CDAB, BADC, DCBA]
  length: null
  bit: null
  poll: null
  write_only: false
mqtt.line mqtt-publish.line sparkplug-edge.line:
  keep_alive: 60.0
mqtt.line:
  topic_filter: ('#',)
  subscribe_qos: 1
  subscribe_qos choices: ['0', '1', '2', QoS_0, QoS_1, QoS_2]
  clean_session_flag: false
  publish_qos: 0
  publish_qos choices: ['0', '1', '2', QoS_0, QoS_1, QoS_2]
  publish_retain: false
  payload_type: text
  payload_type choices: [text, json, sparkplug, Text only]
  payload_encoding: auto
  payload_encoding choices: [auto, utf-8, iso-8859-1, windows-1250, latin-1, cp1250]
  time_field_name: ''
  time_mask: null
  ignore_missing_time: false
  missing: invalid
  missing choices: [invalid, keep, invalidate]
  will_flag: false
  will_qos: 0
  will_qos choices: ['0', '1', '2', QoS_0, QoS_1, QoS_2]
  will_retain: false
  will_topic: null
  will_message: ''
  max_held_messages: 10000
  max_held_size: 16777216
  max_cached_topics: 50000
  max_browsed: 10000
  max_browsed_size: 8388608
  discover: false
  max_discovered: 50000
  sparkplug_host_id: null
  sparkplug_state_form: '3.0'
  sparkplug_state_form choices: ['3.0', '2.2']
  send_node_control_rebirth: true
  rebirth_on_error: true
  rebirth_cooldown: 5.0
  reorder_timeout: 2.0
  report_unknown_metrics: false
  nonstandard_topic: false
  item_separator: ->
  commands_by_name: false
  max_sources: 20000
  max_metrics: 200000
  wait_timeout: null
  max_wait_retry: null
mqtt.station:
  address: null
  station_will_topic: null
  station_will_payload: ''
  payload_type: null
  payload_type choices: [text, json, sparkplug, Text only, Default]
  payload_encoding: null
  payload_encoding choices: [auto, utf-8, iso-8859-1, windows-1250, latin-1, cp1250]
  time_field_name: null
  time_mask: null
  ignore_missing_time: null
  missing: null
  missing choices: [invalid, keep, invalidate]
  publish_qos: null
  publish_qos choices: ['0', '1', '2', QoS_0, QoS_1, QoS_2]
  publish_retain: null
  discover: null
  send_node_control_rebirth: null
mqtt.point:
  address: OUT_VALUE
  topic: null
  payload: null
  payload_on: null
  payload_off: null
  time_mask: null
  array: false
mqtt-publish.line sparkplug-edge.line:
  publish: required
mqtt-publish.line:
  topic: kom/{line}/{station}/{point}
  retain: false
  status_topic: kom/status
sparkplug-edge.line:
  group_id: required
  edge_node_id: required
  primary_host_id: null
  use_aliases: false
  datatype_in_data: true
  batch_interval: 0.1
  backfill_rate: 2000
