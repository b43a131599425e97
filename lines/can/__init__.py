"""`protocol: can`: signals in CAN frames, by bit position, from a DBC file, or by J1939 PGN."""
