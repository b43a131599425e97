# The site that wrote state.zip. It is also what a later KOM opens it with.
api: {listen: "127.0.0.1:0"}
lines:
  plant:
    protocol: mqtt
    host: 127.0.0.1:${PLANT}
    client_id: plant
    topic_filter: ["plant/#", "${OTHER_FILTER}"]
    publish_qos: 2
    stations:
      boiler:
        address: plant/boiler
        payload_type: json
        time_field_name: ts
        time_mask: UNIXMS
        points:
          temp: {type: Ai, address: JA=temp, unit: °C, archive: true}
          count: {type: Ci, address: JA=count, archive: true}
          burner: {type: Di, address: JA=burner, archive: true}
          note: {type: TxtI, address: JA=note, archive: true}
      tank:
        address: plant/tank
        points:
          level: {type: Ai, address: IN_DATA, archive: true}
          valve: {type: Ao, topic: cmd/valve}
          pump: {type: Do, topic: cmd/pump}
  field:
    protocol: goco
    listen: 127.0.0.1:${GOCO}
    stations:
      well:
        address: 1234/002/00001
        key: "1234567"
        points:
          level: {type: Ci, address: ai1.1, archive: true}
  office:
    protocol: mqtt-publish
    host: 127.0.0.1:${UPLINK}
    publish: [plant.boiler.*, field.*]
  scada:
    protocol: sparkplug-edge
    host: 127.0.0.1:${UPLINK}
    group_id: Site
    edge_node_id: Gateway
    publish: plant.boiler.temp
  cloud:
    protocol: juconn
    host: 127.0.0.1:${UPLINK}
    serial_number: "01234567"
    data_format: json
    writable: plant.tank.pump
    realtime:
      - send_time: on_request
        sensors:
          Level: {point: plant.tank.level, type: volume}
