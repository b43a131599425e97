# The names of docs/python.md, with their signatures, members and values.
# Recorded by tools.surface.
kom.line.LineContext:
  __init__: (table, writer, state_dir, store)
  read-only: [state_dir, store, table, writer]
kom.line.Probe:
  __init__: (address, answered, detail='')
  read-only: [address, answered, detail]
kom.line.Scan:
  __init__: (addresses, steps)
  read-only: [addresses, steps]
kom.line.Line:
  abstract: [compile, run, write]
  __init__: (name, config, context)
  accompany: async ()
  add_station: (name, definition)
  browser: ()
  check: (definition)
  compile: ()
  complain: (counter, template, *details)
  describe: ()
  expand: (definition)
  explain: ()
  link_down: (reason)
  link_up: (peer)
  on_mode_changed: (station)
  references: (config)
  run: async ()
  scan: (first, last, timeout)
  summary: ()
  write: async (point, raw)
  attributes: [config, connected_since, context, counters, demand_changed, discovered, error, last_error,
    line_settings, live_settings, live_station_settings, log, name, point_settings, station_settings,
    stations, table, tracer]
  read-only: [connected, wanted]
kom.points.NO_VALUE_YET: = 'no value received yet'
kom.points.PastSample:
  bases: [tuple]
  __init__: (point, value, reason, time)
  read-only: [point, reason, time, value]
kom.points.Point:
  __init__: (name, config, station, time)
  describe: ()
  invalidate: (reason, time)
  report: ()
  report_status: ()
  set: (value, time, *, always_report=False)
  update: (raw, time, *, always_report=False)
  update_past: (raw, time, reason=None)
  attributes: [config, conversion, pending, priority, reason, short_name, shortcut, station, taps, time,
    value]
  read-only: [name, valid]
kom.points.update_points: (points, raws, time)
kom.stations.NOT_REACHED_YET: = 'not reached yet'
kom.stations.StationState:
  bases: [str]
  members: [ON=StOn, OFF=StOff, COMM_ERROR=StCommErr, HARD_ERROR=StHardErr, SIMULATED=StSimul]
kom.stations.Station:
  __init__: (name, config, line)
  add_point: (name, config, stamp)
  describe: ()
  enter_mode: (mode)
  expect_data_within: (seconds)
  invalidate_points: (reason, stamp)
  mark_down: (reason, *, hard=False, stamp=None, is_routine=False)
  mark_up: ()
  real_hold: (point)
  remove_points: (points)
  restore_hold: (point, priority)
  retire: ()
  set_mode: (mode)
  stop_timers: ()
  attributes: [active, config, counters, error, full_name, line, mode, name, points]
  read-only: [state]
kom.table.glob_matcher: (*globs)
kom.table.glob_selector: (*globs)
kom.table.Watch:
  __init__: (selector, tap, on_past=None)
  read-only: [on_past, selector, tap]
kom.table.PointTable:
  __init__: ()
  __iter__: ()
  __len__: ()
  add: (point)
  get: (name)
  match: (glob)
  refresh: (point)
  remove: (point)
  reorder: (stations)
  report_past: (sample)
  report_station: (station)
  transient: (is_wanted=True)
  unwatch: (watch)
  watch: (selector, tap, on_past=None)
  attributes: [is_transient, on_station_changed, revision]
kom.writes.CLEAR_HOLD: = 0
kom.writes.STRONGEST: = 1
kom.writes.WEAKEST: = 16
kom.writes.Delivery:
  members: [CONFIRMED=confirmed, APPLIED=applied, QUEUED=queued]
kom.writes.Writer:
  __init__: (store)
  abandon: (point, cause)
  accept: (point, value, priority)
  outlook: (point)
  release: (point)
  restore_holds: (line_names)
  settle: (point)
  write: async (point, value, priority=None)
kom.writes.is_outranked: (priority, hold)
kom.errors.REMOVED: = 'removed from the configuration'
kom.errors.KomError:
  bases: [Exception, BaseException]
kom.errors.BadValue:
  bases: [KomError, ValueError, Exception, BaseException]
kom.errors.LinkError:
  bases: [KomError, Exception, BaseException]
kom.errors.WriteError:
  bases: [KomError, Exception, BaseException]
kom.errors.WriteRejected:
  bases: [WriteError, KomError, Exception, BaseException]
kom.errors.WriteHeld:
  bases: [WriteError, KomError, Exception, BaseException]
kom.errors.WriteFailed:
  bases: [WriteError, KomError, Exception, BaseException]
kom.errors.WriteTimeout:
  bases: [WriteError, KomError, Exception, BaseException]
kom.times.LATEST: = 253402300799999
kom.times.now: ()
kom.times.from_datetime: (moment, zone=...)
kom.times.to_datetime: (stamp)
kom.times.to_iso: (stamp)
kom.values.Kind:
  members: [FLOAT=float, INTEGER=integer, BOOLEAN=boolean, TEXT=text, TIME=time, INTERVAL=interval, FOUR_STATE=four-state]
kom.values.PointType:
  bases: [str]
  members: [AI=Ai, AO=Ao, CI=Ci, CO=Co, DI=Di, DO=Do, TXTI=TxtI, TXTO=TxtO, TIA=TiA, TOA=ToA, TIR=TiR,
    TOR=ToR, QI=Qi]
kom.values.FOUR_STATES: = ('trans', 'off', 'on', 'err')
kom.values.SMALLEST_INTEGER: = -9223372036854775808
kom.values.LARGEST_INTEGER: = 18446744073709551615
kom.values.quoted: (raw, limit=40)
kom.values.parse_number: (text)
kom.values.to_number: (raw)
kom.values.to_float: (raw)
kom.values.to_integer: (raw)
kom.values.to_boolean: (raw)
kom.values.to_text: (raw)
kom.values.to_time: (raw, zone=...)
kom.values.to_interval: (raw)
kom.values.to_four_state: (raw)
kom.values.presented: (kind, value)
kom.conversion.Conversion:
  from_raw: (raw)
  is_marker: (raw)
  to_raw: (value)
  attributes: [markers, native, scaled]
kom.conversion.ArrayConversion:
  bases: [Conversion]
kom.conversion.conversion_for: (point_type, scale, offset, markers, is_array=False)
kom.conversion.round_half_up: (number)
kom.log.Tracer:
  __init__: (line_name, *, to_log)
  __call__: (text)
  listen: (listener)
  log_all: (is_wanted)
  unlisten: (listener)
  attributes: [enabled, on_toggled]
kom.config.fields.Finding:
  __init__: (message, key=None, hint=None, station=None, point=None, is_note=False)
  read-only: [hint, is_note, key, message, point, station]
kom.config.fields.setting: (description, *, default=...)
kom.config.fields.settings: (cls)
kom.config.fields.Settings:
  findings: ()
kom.config.fields.all_findings: (section)
kom.config.fields.Secret:
  __init__: (text)
  read-only: [text]
kom.config.fields.ListenAddress:
  bases: [tuple]
  __init__: (host, port)
  read-only: [host, is_loopback, port]
kom.config.fields.scalar: (raw)
kom.config.fields.json_types: (*types)
kom.config.fields.within: (lowest, highest=None)
kom.config.fields.checked_by: (check)
kom.config.fields.UnknownChoice:
  bases: [ValueError, Exception, BaseException]
  __init__: (raw, choices)
  attributes: [choices]
kom.config.fields.one_of: (choices, aliases=None)
kom.config.fields.Choice:
  __init__: (choose, spellings)
  read-only: [choose, spellings]
kom.config.fields.OneOrMany: {}
kom.config.fields.OrWord:
  __init__: (convert)
kom.config.model.Mode:
  bases: [str]
  members: [ON=on, OFF=off, SIMULATED=simulated]
kom.config.model.PointConfig:
  bases: [Settings]
  accept: (written)
  read-only: [address, alias, archive, deadband, description, invalid_values, is_array, is_local, max,
    min, offset, scale, stale_after, start_value, type, unit]
kom.config.model.StationConfig:
  bases: [Settings]
  read-only: [description, hard_error_after, mode]
kom.config.model.LineConfig:
  bases: [Settings]
  read-only: [description, full_debug, hard_error_after, max_pending_writes, max_reconnect_delay, protocol,
    reconnect_delay, write_timeout]
kom.config.model.ServerTlsConfig:
  bases: [Settings]
  read-only: [cert_file, key_file]
kom.config.model.ApiConfig:
  bases: [Settings]
  read-only: [listen, max_event_backlog, max_event_readers, tls, token]
kom.config.model.SedonaConfig:
  bases: [Settings]
  read-only: [allow, listen, rootpath]
kom.config.model.StoreConfig:
  bases: [Settings]
  read-only: [archive_max_age, archive_max_size, commit_gap, commit_interval, max_pending]
kom.config.site.StationDefinition:
  __init__: (config, points, complete=True)
  attributes: [complete, config, points]
kom.config.site.LineDefinition:
  __init__: (name, protocol, config, stations)
  attributes: [config, name, protocol, stations]
kom.config.site.Site:
  __init__: (path, api, state_dir, lines, notes=..., sedona=None, environ=None, store=...)
  attributes: [api, environ, lines, notes, path, sedona, state_dir, store]
kom.config.loader.load_site: (path, environ=None)
kom.config.problems.ConfigError:
  bases: [KomError, Exception, BaseException]
  __init__: (problems)
  attributes: [problems, total]
kom.config.problems.Problem:
  __init__: (file, line, message, hint=None)
  read-only: [file, hint, line, message]
kom.browse.LONGEST_VALUE: = 200
kom.browse.SeenPoint:
  __init__: (kind, address, type, value, name, datatype=None, settings=...)
  attributes: [address, datatype, kind, name, settings, type, value]
kom.browse.SeenSource:
  __init__: (kind, source, value, time, routed_to, extends, settings, points, name=None)
  id_of: (point=None)
  items: ()
  attributes: [extends, kind, name, points, routed_to, settings, source, time, value]
kom.browse.Browser:
  abstract: [line_settings, refresh, sources]
  implied_stations: ()
  line_settings: ()
  prepare: async ()
  refresh: ()
  sources: ()
  attributes: [dropped]
kom.browse.Suggestion:
  __init__: (line, ids)
  add: (seen)
  text: ()
kom.discovery.station_name: (hint, is_taken)
kom.discovery.point_name: (hint, is_taken)
kom.discovery.Discoverer:
  __init__: (line, limit)
  has_room: ()
  point: (station, hint, config)
  station: (hint, config)
kom.uplink.refuse_stations: (definition)
kom.uplink.chosen_points: (config, *keys)
kom.uplink.Commands:
  __init__: (line)
  may_write: (point)
  start: (point, value)
  write: async (point, value)
kom.store.store.Store:
  __init__: (folder, config, table)
  adapt: (line_names)
  add: (part)
  close: async ()
  commit_soon: ()
  committed: async ()
  describe: ()
  in_thread: async (call)
  outbox: (name)
  read: async (query)
  receipts_of: (line_name)
  start: async ()
  touch: ()
  when_committed: (callback)
  attributes: [accepted, archive, config, counters, error, folder, is_dirty, memory, outboxes, receipts,
    table]
  read-only: [is_in_use]
kom.store.parts.Memory:
  get: (key, default=None)
  put: (key, value)
  with_prefix: (prefix)
kom.store.outbox.Outbox:
  __len__: ()
  add: (name, point_type, time, value, reason=None, is_past=False)
  confirm: (first, last)
  follow: (selector)
  read: async (after, limit, up_to=None)
  attributes: [added, bytes_on_disk, is_loaded, last_id, max_size]
kom.store.outbox.Record:
  bases: [tuple]
  __init__: (id, name, type, time, value, reason, is_past=False)
  read-only: [id, is_past, name, reason, time, type, value]
kom.store.receipts.Receipts:
  __contains__: (key)
  add: (keys)
kom.driver.Driver:
  __init__: (site, only_lines=())
  __aenter__: async ()
  __aexit__: async (*_)
  reload: async ()
  attributes: [lines, load, site, store, table, writer]
kom.reload.Differences:
  __init__: (added=..., removed=..., changed=..., reconnected=..., needs_restart=...)
  attributes: [added, changed, needs_restart, reconnected, removed]
kom.service.Service:
  __init__: (driver, url, sedona_url=None)
  read-only: [driver, sedona_url, url]
kom.service.running: (site, only_lines=())
kom.service.serve: async (site, only_lines=(), log_level=20)
kom.registry.protocol_names: ()
kom.registry.load_protocol: (name)
kom.client.DEFAULT_URL: = 'http://127.0.0.1:8021'
kom.client.CONNECT_TIMEOUT: = 5.0
kom.client.ANSWER_TIMEOUT: = 30.0
kom.client.WRITE_TIMEOUT: = 600.0
kom.client.BadSetting:
  bases: [KomError, Exception, BaseException]
kom.client.Unreachable:
  bases: [KomError, Exception, BaseException]
kom.client.Refused:
  bases: [KomError, Exception, BaseException]
  __init__: (status, message, body=None)
  attributes: [body, status]
kom.client.WriteUncertain:
  bases: [KomError, Exception, BaseException]
kom.client.Client:
  __init__: (url='http://127.0.0.1:8021', token=None, ca_file=None)
  events: (globs=(), interval=None)
  lines: ()
  point: (name)
  points: (globs=())
  release: (name)
  request: (method, path, body=None, patience=None)
  set_mode: (line, station, mode)
  stream: (method, path)
  write: (name, value, priority=None)
  attributes: [url]
kom.client.api_path: (*segments)
lines.mqtt.broker_line.BrokerLine:
  bases: [Line, Handler]
  abstract: [compile, write]
  client_options: ()
  follow_tracer: ()
  on_link_up: ()
  attributes: [client]
  read-only: [broker_settings, clean_session]
lines.mqtt.broker_line.default_client_id: (line_name, state_dir)
lines.mqtt.broker_settings.BrokerConfig:
  bases: [LineConfig, Settings]
  read-only: [client_id, connect_timeout, host, keep_alive, max_inflight, max_packet_size, max_queued,
    password, ping_interval, port, reply_timeout, source_address, source_interface, tls, transport, user_name,
    websocket_path]
lines.mqtt.uplink_line.UplinkConfig:
  bases: [BrokerConfig, LineConfig, Settings]
  read-only: [max_outbox_size]
lines.mqtt.uplink_line.CommandedUplinkConfig:
  bases: [UplinkConfig, BrokerConfig, LineConfig, Settings]
  read-only: [command_priority, writable]
lines.mqtt.uplink_line.UplinkLine:
  bases: [BrokerLine, Line, Handler]
  abstract: [deliver]
  deliver: async ()
  next_records: async (after, limit, up_to=None)
  send_in_order: async (records, outgoing, qos)
  stop_delivering: ()
  attributes: [outbox, outbox_suffix]
lines.mqtt.client.DUP: = 8
lines.mqtt.client.QOS_MASK: = 6
lines.mqtt.client.RETAIN: = 1
lines.mqtt.client.ClientOptions:
  __init__: (endpoints, client_id, clean_session=False, user_name=None, password=None, keep_alive=60,
    ping_interval=60.0, reply_timeout=20.0, connect_timeout=10.0, source_interface=None, source_address=None,
    will=None, tls=None, max_packet_size=16777216, max_inflight=32, max_queued=1000, max_queued_bytes=33554432)
  read-only: [clean_session, client_id, connect_timeout, endpoints, keep_alive, max_inflight, max_packet_size,
    max_queued, max_queued_bytes, password, ping_interval, reply_timeout, source_address, source_interface,
    tls, user_name, will]
lines.mqtt.client.Endpoint:
  __init__: (host, port, websocket_path=None)
  read-only: [host, port, websocket_path]
lines.mqtt.client.Handler:
  before_disconnect: ()
  make_will: (endpoint)
  on_connected: (session_present)
  on_messages: (messages)
  on_oversized: (topic, size)
  on_ready: ()
  on_warning: (text)
lines.mqtt.client.MqttClient:
  __init__: (options, handler, counters)
  defer: (message)
  drop: (reason)
  pause_reading: ()
  publish: (topic, payload, qos=0, retain=False)
  publish_nowait: (topic, payload, qos=0, retain=False)
  resume_reading: ()
  round_trip: async ()
  run: async ()
  set_subscriptions: (filters)
  skip_endpoint: ()
  attributes: [trace]
  read-only: [connected, endpoint, refused_filters, state]
lines.mqtt.client.PublishError:
  bases: [KomError, Exception, BaseException]
lines.mqtt.client.Ticket:
  release: ()
lines.mqtt.client.TlsOptions:
  __init__: (ca_file=None, cert_file=None, key_file=None, key_password=None, verify=True, server_name=None)
  read-only: [ca_file, cert_file, key_file, key_password, server_name, verify]
lines.mqtt.client.Will:
  __init__: (topic, payload, qos=0, retain=False)
  read-only: [payload, qos, retain, topic]
lines.mqtt.client.check_filter: (topic_filter)
lines.mqtt.client.check_string: (text)
lines.mqtt.client.check_topic: (topic)
lines.mqtt.client.filter_matches: (topic_filter, topic)
lines.mqtt.client.state.SessionState:
  __init__: (inflight=..., abandoned=..., received=..., subscribed=..., last_packet_id=0)
  take_packet_id: (requests)
  attributes: [abandoned, inflight, last_packet_id, received, subscribed]
