# The entry points and the extras of the package.
# Recorded by tools.surface.
console_scripts: [kom]
kom.lines: [can, goco, juconn, modbus, mqtt, mqtt-publish, sparkplug-edge]
kom.importers: [cloudconn]
kom.simulators: [can, goco, juconn, modbus, mqtt, sparkplug]
extras: [dbc, tui, demo, test, lint, fuzz, bench]
