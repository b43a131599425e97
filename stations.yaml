# A small site. `kom demo` runs it against simulated devices; copy it to start your own.
# `kom check` validates it, and docs/configuration.md explains every setting.

api:
  listen: "127.0.0.1:${KOM_API_PORT:-8021}"   # ${NAME:-default} reads the environment

templates:
  boiler:                                     # what all the boilers have in common
    time_field_name: ts
    time_mask: UNIXMS
    station_will_payload: offline
    points:
      temperature: {type: Ai, address: "JA=water.temp", unit: °C}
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
        points:
          sensor:      {type: TxtI, address: IN_TOPIC}
          temperature: {type: Ai, address: IN_DATA, unit: °C, invalid_values: [-127], stale_after: 30s}
