# One member of the etcd that a pair of daemons shares: `etcd --config-file`, or the unit sda-etcd-1@NAME.

name: member-1
data-dir: "/var/lib/sda-etcd/ieee33/1"

listen-client-urls: https://127.0.0.1:12379
advertise-client-urls: https://localhost:12379
listen-peer-urls: https://127.0.0.1:12380
initial-advertise-peer-urls: https://localhost:12380
initial-cluster: member-1=https://localhost:12380,member-2=https://localhost:22380,member-3=https://localhost:32380

# etcd has an authority of its own. With the broker's, any FTU's certificate could lift a tag.
client-transport-security: &tls
  trusted-ca-file: "/etc/sda/ieee33/tls/etcd/ca.crt"
  cert-file: "/etc/sda/ieee33/tls/etcd/member-1.crt"
  key-file: "/run/credentials/sda-etcd-1@ieee33.service/member.key"
  client-cert-auth: true
peer-transport-security: *tls

# The daemons speak JSON.
enable-grpc-gateway: true

# Only the newest state is needed. Without this, the old ones would fill etcd's quota.
auto-compaction-mode: revision
auto-compaction-retention: "100"

logger: zap
log-level: warn
