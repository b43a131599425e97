# A small site. `kom demo` runs it against simulated devices; copy it to start your own.
# `kom check` validates it, and docs/configuration.md explains every setting.

api:
  listen: "127.0.0.1:${KOM_API_PORT:-8021}"   # ${NAME:-default} reads the environment
sedona:                                       # try: curl '127.0.0.1:8022/sedona/request/query?full'
  listen: "127.0.0.1:${KOM_SEDONA_PORT:-8022}"
state_dir: ${KOM_STATE_DIR:-state}            # the archive and the outboxes

templates:
  boiler:                                     # what all the boilers have in common
    time_field_name: ts
    time_mask: UNIXMS
    station_will_payload: offline
    points:
      temperature: {type: Ai, address: "JA=water.temp", unit: °C, archive: true}
      pressure:    {type: Ai, address: "JA=water.mbar", unit: bar, scale: 0.001}
      burner:      {type: Di, address: "JA=burners[1].on"}

lines:
  plant:
    protocol: mqtt
    host: 127.0.0.1
    port: ${KOM_MQTT_PORT:-1883}
    topic_filter: "plant/#"
    payload_type: json
    publish_qos: 1
    stations:
      boiler1:
        template: boiler
        address: plant/boiler1/data
        station_will_topic: plant/boiler1/status
        points:
          setpoint:                           # try: kom set plant.boiler1.setpoint 75
            type: Ao
            address: JA=setpoint              # read back from the boiler's messages
            topic: plant/boiler1/cmd
            payload: '{"setpoint": {value}}'
            unit: °C
            min: 20
            max: 90
      boiler2:
        template: boiler
        address: plant/boiler2/data
        station_will_topic: plant/boiler2/status
      yard:
        address: "plant/yard/(north|south)"   # a regular expression
        payload_type: text                    # the payload is a bare number
        timeout: 1m                           # it has no will, so only silence can tell
        points:
          sensor:      {type: TxtI, address: IN_TOPIC}
          temperature: {type: Ai, address: IN_DATA, unit: °C, invalid_values: [-127], stale_after: 30s}

  spb:
    protocol: mqtt
    host: 127.0.0.1
    port: ${KOM_MQTT_PORT:-1883}
    topic_filter: "spBv1.0/#"
    payload_type: sparkplug
    sparkplug_host_id: kom
    stations:
      press:
        address: Hall/Edge1/Press             # group/node/device
        points:
          speed:    {type: Ai, address: "SA=Motor->Speed", unit: rpm}   # a template's member
          setpoint: {type: Co, address: "ST=Int16;SA=Setpoint", unit: rpm, min: 0, max: 3000}

  bus:
    protocol: modbus
    transport: tcp                            # on a gateway: rtu, with device and baudrate
    host: 127.0.0.1
    port: ${KOM_MODBUS_PORT:-5020}
    stations:
      meter1:
        address: 1                            # the unit id
        poll: 1s
        order: CDAB
        points:
          voltage:   {type: Ai, address: "input:0", format: f32, unit: V, alias: voltage}
          current:   {type: Ai, address: "input:2", format: f32, unit: A}
          energy:    {type: Ai, address: "input:4", format: u32, scale: 0.001, unit: kWh}
          frequency: {type: Ai, address: "input:6", scale: 0.01, unit: Hz}
      relays:
        address: 3
        points:
          pump: {type: Do, address: "coil:0", alias: pump}   # the meter sees it start

  engine:
    protocol: can
    interface: virtual                        # on a gateway: socketcan, with channel can0
    channel: demo
    stations:
      ecu:
        address: 0x100                        # a frame id
        timeout: 5s
        points:                               # start bit|length@byte order and sign, as in a DBC file
          rpm:     {type: Ai, address: "0|16@1+", scale: 0.125, unit: rpm}
          oil:     {type: Ai, address: "16|16@1+", scale: 0.01, unit: bar}
          running: {type: Di, address: "32|1@1+"}
      governor:                               # a frame that KOM sends
        address: 0x200
        points:
          setpoint: {type: Ao, address: "0|16@1+", scale: 0.125, unit: rpm, max: 3000, start_value: 1500}
      temperatures:
        address: pgn:65262                    # J1939
        source: 0
        timeout: 5s
        points:
          coolant: {type: Ai, address: "0|8@1+", offset: -40, unit: °C}

  field:
    protocol: goco                            # transmitters call in over HTTP
    listen: "127.0.0.1:${KOM_GOCO_PORT:-8023}"
    stations:
      well:
        address: 1234/002/00001               # ident/device/address
        key: ${WELL_KEY:-demo}
        interval: 3s
        points:
          level: {type: Ai, address: ai1.1, scale: 0.01, unit: m}   # module, number, channel
          water: {type: Ai, address: ap1.1}
          pump:  {type: Do, address: do1.1}   # a write is pending until the well calls in

  cloud:
    protocol: juconn                          # an uplink to a Juconn portal
    host: 127.0.0.1
    port: ${KOM_MQTT_PORT:-1883}
    serial_number: "01234567"
    realtime:
      - send_time: 3s
        sensors:
          Voltage: {point: bus.meter1.voltage, type: voltage}
