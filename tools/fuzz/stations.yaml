lines:
  json:
    protocol: mqtt
    host: 127.0.0.1
    payload_type: json
    discover: true
    time_field_name: ts
    stations:
      s:
        address: t
        points:
          a: {type: Ai, address: JA=a, scale: 0.1, deadband: 1}
          c: {type: Ci, address: "JA=b[1].c", invalid_values: [7]}
          d: {type: Di, address: JA=a}
          q: {type: Qi, address: JA=a}
          t: {type: TiA, address: JA=ts}
          r: {type: TiR, address: JA=a}
          x: {type: TxtI, address: JA=b}
          all: {type: Ci, address: JA=b, array: true}
          raw: {type: Ai, address: IN_DATA}
  spb:
    protocol: mqtt
    host: 127.0.0.1
    payload_type: sparkplug
    sparkplug_host_id: me
    discover: true
    reorder_timeout: 0
    stations:
      s:
        address: G/N/D
        points:
          a: {type: Ai, address: SA=a}
          b: {type: TxtI, address: SA=b}
          cell: {type: Ci, address: "SA=b[1]->x"}
          all: {type: TiA, address: SA=a, array: true}
      commands: {address: spBv1.0/G/DCMD/N/D, points: {a: {type: Ai, address: SA=a}}}
  goco:
    protocol: goco
    stations:
      s:
        address: 1234/002/00001
        key: k
        time_zone: Europe/Berlin
        points: {t: {type: Ai, address: ap1.1}, n: {type: Ci, address: mc1.8}, r: {type: Do, address: do1.1}}
  sim:
    protocol: modbus
    host: 127.0.0.1
    stations:
      s:
        address: 1
        mode: simulated
        points: {d: {type: Do, address: "coil:0", alias: d}, c: {type: Co, address: "holding:0", alias: c}}
  cloud:
    protocol: juconn
    host: 127.0.0.1
    serial_number: "01234567"
    allow_set_config: true
    writable: sim.*
    realtime: {sensors: {a: {point: sim.s.c}}}
