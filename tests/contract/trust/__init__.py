"""A model of what KOM may claim, against which generated mishaps are played.

    scenario.py         the steps, played against a running driver
    readings.py         the oracle for values and their origin
    commands.py         the oracle for outcomes and holds
    search.py           generating step lists, and shortening one that fails
    devices/NAME.py     a protocol's device, which tells the oracles what it has said and taken
    simulated_time.py   the clock; wires.py, broker.py: what lies between KOM and a device

The oracles know the rules and what crossed the wire. They read nothing of KOM's own bookkeeping.
"""
