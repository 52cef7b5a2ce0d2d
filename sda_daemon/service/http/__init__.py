"""HTTP: the `routes`, who has `access` to them, the operator's `page`, and the command line's `client`."""
