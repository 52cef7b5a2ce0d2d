"""`sda gateway`: a process that makes SCADA stations into FTUs on the daemon's topics.

The `point_list` says what each address means, a `process_image` turns a station's values into telemetry,
and an `ftu` speaks MQTT for it. `iec104` speaks to the stations.
"""
