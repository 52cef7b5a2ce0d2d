#!/usr/bin/env bash
# `make booted`: install sda-daemon on a new Debian, boot that under QEMU, and have it run checks.py.
# It needs root, an x86-64 Debian, and the packages debootstrap, qemu-system-x86 and e2fsprogs.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=${BOOTED_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/sda-daemon/booted}
root=$work/root
python=${PYTHON:-python3}

fail() { echo "$*" >&2; exit 2; }
[ "$(id -u)" = 0 ] || fail "debootstrap needs root"
for program in debootstrap qemu-system-x86_64 mke2fs; do
  command -v $program >/dev/null || fail "$program is missing: apt install debootstrap qemu-system-x86 e2fsprogs"
done

# Debian itself is kept between runs. The release and the mirror are this machine's, unless they are given.
install_debian() {
  local suite=${DEBIAN_SUITE:-$(. /etc/os-release && echo "$VERSION_CODENAME")}
  local mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' "Release: $suite" "Origin: Debian" | sort -u | sed -n 1p)}
  [ -n "$mirror" ] || fail "apt knows no mirror of Debian $suite; set DEBIAN_SUITE and DEBIAN_MIRROR"
  echo "Installing Debian $suite into $root"
  rm -rf --one-file-system "$root"
  mkdir -p "$work"
  debootstrap --variant=minbase \
    --include=systemd,systemd-sysv,dbus,udev,linux-image-cloud-amd64,python3,python3-venv,mosquitto,etcd-server \
    "$suite" "$root" "$mirror" >"$root.log"
  rm -f "$root"/var/cache/apt/archives/*.deb
  touch "$root.done"
}

inside() { env -i PATH=/usr/sbin:/usr/bin chroot "$root" "$@"; }

install_sda() {
  echo "Installing sda-daemon into it"
  local version
  version=$(inside python3 -c 'import sys; print(*sys.version_info[:2], sep=".")')
  rm -rf "$root"/wheels/sda_daemon-* "$root/kernels"
  "$python" -m pip wheel --quiet --no-deps --wheel-dir "$root/wheels" .
  "$python" -m pip download --quiet --only-binary :all: --python-version "$version" --constraint constraints.txt \
    --dest "$root/wheels" "$(echo "$root"/wheels/sda_daemon-*)[iec104,standby]"
  [ -d "$root/opt/sda" ] || inside python3 -m venv /opt/sda
  inside /opt/sda/bin/pip uninstall --quiet --yes sda-daemon 2>/dev/null
  inside /opt/sda/bin/pip install --quiet --no-index --find-links /wheels "sda-daemon[iec104,standby]"
}

# Compiling takes ten minutes under emulation, so it is done here, for any processor.
compile_kernels() {
  echo "Compiling the solver"
  inside env NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/kernels /opt/sda/bin/python -c "from sda_daemon.solver import warm_up; warm_up()"
  mkdir -p "$root/etc/systemd/system.conf.d"
  printf '[Manager]\nDefaultEnvironment=NUMBA_CPU_NAME=generic\n' >"$root/etc/systemd/system.conf.d/kernels.conf"
}

install_checks() {
  cp tests/booted/checks.py "$root/root/"
  echo booted >"$root/etc/hostname"
  echo "127.0.0.1 localhost booted" >"$root/etc/hosts"
  cat >"$root/etc/systemd/system/checks.service" <<'UNIT'
[Unit]
After=multi-user.target
FailureAction=poweroff
[Service]
ExecStart=/opt/sda/bin/python -u /root/checks.py
Environment=NUMBA_CACHE_DIR=/kernels
StandardOutput=file:/dev/ttyS1
[Install]
WantedBy=graphical.target
UNIT
  inside systemctl --quiet enable checks.service
  inside systemctl --quiet disable etcd.service
}

[ -e "$root.done" ] || install_debian
install_sda
compile_kernels
install_checks
rm -f "$work/disk.img"
mke2fs -q -t ext4 -d "$root" "$work/disk.img" 4G

echo "Booting. The console is in $work/console.log"
timeout --foreground 1h qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 2 -m 4G -nodefaults -display none -nic none \
  -kernel "$root"/boot/vmlinuz-* -initrd "$root"/boot/initrd.img-* -drive "file=$work/disk.img,format=raw,if=virtio" \
  -append "root=/dev/vda rw console=ttyS0 quiet systemd.journald.forward_to_console=1" \
  -serial "file:$work/console.log" -serial stdio "$@" </dev/null | tee "$work/checks.log"
grep -q '^All checks have passed' "$work/checks.log"
