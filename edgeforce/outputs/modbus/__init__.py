"""A read-only Modbus server, on TCP or a serial line."""
