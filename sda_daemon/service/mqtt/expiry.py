"""When the certificates of a connection expire."""

import contextlib
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from sda_daemon.service.mqtt.broker import Broker

WARNING_PERIOD = timedelta(days=30)


def read_certificates(path: Path | None) -> list[x509.Certificate]:
    """Those of a PEM file. What is wrong with a file is for TLS to say."""
    with contextlib.suppress(OSError, ValueError):
        return x509.load_pem_x509_certificates(path.read_bytes()) if path else []
    return []


def expiry_warning(name: str, expires: datetime) -> str | None:
    left = expires - datetime.now(UTC)
    if left > WARNING_PERIOD:
        return None
    when = f"expires in {left.days} days, on" if left > timedelta(0) else "expired on"
    return f"{name} {when} {expires:%Y-%m-%d %H:%M} UTC"


class Expiries:
    """Of our own certificate, the broker's once it has shown it, and the authority that signed them."""

    def __init__(self, broker: Broker) -> None:
        self._tls = broker.tls
        self._chains = {"client": read_certificates(broker.settings.cert_file), "broker": []}
        self._trusted = read_certificates(broker.settings.ca_file)
        self.dates = self._dates()

    def connected(self) -> None:
        if shown := getattr(self._tls, "shown", None):
            with contextlib.suppress(ValueError):
                self._chains["broker"] = [x509.load_der_x509_certificate(shown)]
            self.dates = self._dates()

    def _dates(self) -> dict[str, datetime]:
        chains = {name: chain for name, chain in self._chains.items() if chain}
        dates = {name: min(each.not_valid_after_utc for each in chain) for name, chain in chains.items()}
        # A bundle may hold strangers, and a renewed authority beside its old self.
        issuers = [
            [each.not_valid_after_utc for each in self._trusted if each.subject == chain[-1].issuer]
            for chain in chains.values()
        ]
        if latest := [max(same) for same in issuers if same]:
            dates["authority"] = min(latest)
        return dates
