"""The client's side of TLS, from the files that a table of the config names."""

import ssl
from pathlib import Path

from sda_daemon.errors import InputError


def client_context(
    table: str, ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    """Raises InputError if a file cannot be used."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{table}.ca_file: cannot use {ca_file}: {_fault(error)}") from None
    if cert_file:
        try:
            # An empty passphrase makes an encrypted key fail, where OpenSSL would prompt for ever.
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            files = " with ".join(str(path) for path in (cert_file, key_file) if path)
            raise InputError(f"{table}.cert_file: cannot use {files}: {_fault(error)}") from None
    return context


def _fault(error: OSError) -> str:
    if not isinstance(error, ssl.SSLError):
        return error.strerror or str(error)
    if error.reason == "KEY_VALUES_MISMATCH":
        return "the key does not belong to the certificate"
    return "expected PEM text, and a key without a passphrase"
