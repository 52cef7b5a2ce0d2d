"""The controlling side of IEC 60870-5-104: a `link` is one TCP connection, to one `station` or more."""
