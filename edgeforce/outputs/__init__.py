"""Where live results go: the log, the serial port, the browser."""
