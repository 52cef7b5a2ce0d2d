"""Takeovers at random moments, between two real daemons on three members of etcd."""
