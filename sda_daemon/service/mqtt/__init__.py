"""MQTT: the `broker`'s settings, one `connection` to it, and the daemon as the FTUs' `master` station."""
