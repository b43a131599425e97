# The commands with their arguments, flags and defaults, and the exit statuses.
# Recorded by tools.surface.
kom:
  --version: flag
kom run:
  argument 1: default stations.yaml
  --line: optional
  --line repeats: true
  --log-level: default info
  --log-level choices: [debug, info, warning, error]
kom check:
  argument 1: default stations.yaml
  --plan: flag
kom demo:
  --seconds: optional
kom schema: {}
kom status:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
kom station:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
  argument 2: required
  argument 2 choices: [start, stop, simulate]
kom get:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: optional
  argument 1 repeats: true
  --csv: flag
kom watch:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: optional
  argument 1 repeats: true
  --interval: optional
kom set:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
  argument 2: required
  --priority: optional
kom release:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
kom browse:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
  argument 2: optional
  --yaml: flag
  --refresh: flag
kom history:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
  argument 1 repeats: true
  --since: optional
  --until: optional
  --csv: flag
kom scan:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  argument 1: required
  --first: optional
  --last: optional
  --timeout: optional
  --file: optional
kom reload:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
kom tui:
  --url: default http://127.0.0.1:8021
  --ca-file: optional
  --json: flag
  --read-only: flag
kom import:
  argument 1: required
  --format: default cloudconn
  --serial-number: optional
  --product-name: optional
status:
  OK: 0
  FAILED: 1
  BAD_INPUT: 2
  UNREACHABLE: 3
  WRITE_UNCERTAIN: 4
  INTERRUPTED: 130
  BROKEN_PIPE: 141
