"""The asyncio shell around the controller: MQTT, the journal, metrics and HTTP.

Nothing here decides how to switch. `daemon` puts the parts together, and `control_loop`
hands events to the controller and carries out its effects.
"""
