# The counters that appear in the API and the metrics only once they have counted something.
# Recorded by tools.surface.
[adapter_refusals, archive_dropped, archive_expired, archived, backfilled, bad_payloads, bad_times, bus_off,
  changes_dropped, commands, commands_failed, commands_ignored, commands_refused, commands_repeated, commits,
  connections_cut_off, connects, crashes, cycles_stopped, deaths_ignored, disconnects, dropped, duplicates,
  error_frames, failures, filter_errors, held_dropped, id_cache_resets, late_replies, malformed, marked_offline,
  missing_times, mixed_sources, not_discovered, not_tracked, old, outbox_dropped, overruns, oversized,
  publish_dropped, readers_cut_off, readers_refused, rebirth_requests, received, refused, registrations_failed,
  remote_frames, repeated, replies, requests, resent, resyncs, retained_ignored, sent, seq_gaps, skipped_polls,
  slow_expressions, slowed, source_changes, splits, stray_bytes, suppressed, topic_cache_resets, unknown_metrics,
  unrouted, warnings, writes, writes_failed, wrong_keys]
