# The status and the keys of real answers, from every HTTP route, and the metrics.
# Recorded by tools.surface.
GET /healthz:
  status: 200
  keys: [status]
GET /metrics:
  status: 200
  metrics:
    kom_build_info: [gauge, version]
    kom_event_changes_dropped_total: [counter]
    kom_event_readers: [gauge]
    kom_event_readers_cut_off_total: [counter]
    kom_event_readers_refused_total: [counter]
    kom_event_resyncs_total: [counter]
    kom_line_connected: [gauge, line, protocol]
    kom_line_connects_total: [counter, line]
    kom_line_crashes_total: [counter, line]
    kom_line_disconnects_total: [counter, line]
    kom_line_received_total: [counter, line]
    kom_line_sent_total: [counter, line]
    kom_line_writes_failed_total: [counter, line]
    kom_line_writes_total: [counter, line]
    kom_log_dropped_total: [counter]
    kom_log_suppressed_total: [counter]
    kom_outbox_samples: [gauge, line]
    kom_points: [gauge, line, valid]
    kom_stations: [gauge, line, state]
    kom_store_archive_expired_total: [counter]
    kom_store_archived_total: [counter]
    kom_store_bytes: [gauge]
    kom_store_commits_total: [counter]
    kom_store_failing: [gauge]
    kom_store_failures_total: [counter]
    kom_store_set_aside_total: [counter]
    kom_tasks: [gauge]
    process_cpu_seconds_total: [counter]
    process_max_fds: [gauge]
    process_open_fds: [gauge]
    process_resident_memory_bytes: [gauge]
    process_start_time_seconds: [gauge]
    process_virtual_memory_bytes: [gauge]
GET /api/points?match=plant.*&limit=1&offset=0:
  status: 200
  keys: [points, total]
  keys.points: [name, type, value, valid, reason, time, unit, priority]
GET /api/points/plant.boiler.temp:
  status: 200
  keys: [name, type, value, valid, reason, time, unit, priority]
GET /api/points/no.such.point:
  status: 404
  keys: [error]
'PUT /api/points/plant.boiler.pump {"value": true, "priority": 8}':
  status: 200
  keys: [name, type, value, valid, reason, time, unit, priority]
'PUT /api/points/plant.boiler.pump {"value": false}':
  status: 409
  keys: [error]
'PUT /api/points/plant.boiler.temp {"value": 1}':
  status: 400
  keys: [error]
'PUT /api/points/field.well.pump {"value": true}':
  status: 202
  keys: [name, type, value, valid, reason, time, unit, priority, pending]
DELETE /api/holds/plant.boiler.pump:
  status: 200
  keys: [name, type, value, valid, reason, time, unit, priority]
'POST /api/query {"names": ["plant.boiler.temp"]}':
  status: 200
  keys: [now, points]
  keys.points: [name, type, value, valid, reason, time, unit, priority, address, alias, description, min,
    max, archive]
GET /api/events?match=plant.boiler.temp&interval=10ms:
  status: 200
  event snapshot: [points]
  event snapshot.points: [name, type, value, valid, reason, time, unit, priority]
  event change: [name, type, value, valid, reason, time, unit, priority]
GET /api/history?match=*&since=1h&until=2200-01-01T00:00:00Z&limit=9&offset=0:
  status: 200
  keys: [samples, next]
  keys.samples: [name, value, valid, reason, time]
GET /api/store:
  status: 200
  keys: [open, error, set_aside, bytes, counters, outboxes]
  keys.outboxes: [office]
GET /api/lines:
  status: 200
  keys: [lines, store]
  keys.lines: [name, protocol, connected, error, last_error, counters, stations]
  keys.lines.stations: [name, state, error, points, counters]
  keys.store: [open, error, set_aside, bytes, counters, outboxes]
  keys.store.outboxes: [office]
GET /api/lines/plant:
  status: 200
  keys: [name, protocol, connected, error, last_error, counters, stations]
  keys.stations: [name, state, error, points, counters]
GET /api/lines/plant/trace:
  status: 200
  event trace: [rows, skipped]
  event trace.rows: [time, text]
GET /api/lines/plant/browse?match=*&limit=9&offset=0:
  status: 200
  keys: [items, total, dropped]
  keys.items: [id, kind, source, station, address, type, datatype, unit, value, time]
'POST /api/lines/plant/browse/yaml {"ids": null}':
  status: 200
  keys: [yaml]
DELETE /api/lines/plant/browse:
  status: 200
  keys: []
POST /api/lines/bus/scan?first=1&last=1&timeout=10ms:
  status: 200
  event start: [total]
  event probe: [address, answered, detail]
  event end: [error]
GET /sedona/request/query?short:
  status: 200
  keys: [list]
  keys.list: [name, value, valid, priority]
GET /sedona/request/query?full:
  status: 200
  keys: [list]
  keys.list: [name, value, valid, unit, type, priority]
GET /sedona/request/get?plant.boiler.temp:
  status: 200
  keys: [list]
  keys.list: [name, value, valid]
GET /sedona/request/set?plant.boiler.pump&1.0&8:
  status: 200
  keys: [list]
  keys.list: [name, value, valid, priority]
GET /sedona/request/get?nothing:
  status: 200
  keys: [exception, description]
'PUT /api/lines/plant/stations/boiler {"mode": "off"}':
  status: 200
  keys: [name, state, error, points, counters]
'PUT /api/points/plant.boiler.pump {"value": true, "priority": 1}':
  status: 502
  keys: [error]
POST /api/reload:
  status: 200
  keys: [added, removed, changed, reconnected, needs_restart, notes]
POST /api/reload, of a bad file:
  status: 400
  keys: [error, errors]
