"""Runs inside the machine that run.sh boots, as its administrator: the units of `sda init` under systemd.

The units are used as they are written. Only the testbed's gets other options, to make its switches slow.
"""

import json
import queue
import re
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import paho.mqtt.client as mqtt

FOLDER, SECOND = Path("/etc/sda/north"), Path("/etc/sda/north-b")
DAEMON, STANDBY, TESTBED = "sda-daemon@north", "sda-daemon@north-b", "sda-testbed@north"
PORTS = {DAEMON: 9464, STANDBY: 9466}
REBOOTED = Path("/root/rebooted")
TIES = 5  # of the 33-bus grid


def sh(command):
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def sda(arguments):
    return sh(f"/opt/sda/bin/sda {arguments}")


def show(unit, name):
    return sh(f"systemctl show --value --property {name} {unit}")


def log(unit):
    return sh(f"journalctl --sync; journalctl --boot --unit {unit} --output cat")


def until(condition, timeout_s=300):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s in vain"
        time.sleep(1)
    return value


def get(path, unit=DAEMON):
    try:
        return json.load(urlopen(f"http://127.0.0.1:{PORTS[unit]}{path}", timeout=60))
    except HTTPError as error:
        return json.load(error)
    except OSError:
        return {}


def is_ready(unit=DAEMON):
    return get("/readyz", unit).get("ok")


def status(unit=DAEMON):
    return get("/api/status", unit)


def edit(path, old, new):
    assert old in path.read_text(), f"{path} lacks {old}"
    path.write_text(path.read_text().replace(old, new))


def give_kernels(cache):
    sh(f"install -d -m 700 /var/cache/private && mkdir -p /var/cache/private/{cache}")
    sh(f"cp -r /kernels/. /var/cache/private/{cache}")


@contextmanager
def subscribed(certificate, topic):
    heard, client = queue.Queue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.tls_set(
        *(f"{FOLDER}/tls/{name}" for name in ("ca.crt", f"{certificate}.crt", f"{certificate}.key"))
    )
    client.on_connect = lambda *_: client.subscribe(f"sda/ieee33/{topic}")
    client.on_subscribe = lambda *_: heard.put(None)
    client.on_message = lambda _client, _data, message: heard.put(json.loads(message.payload))
    client.connect("localhost", 8883)
    client.loop_start()
    try:
        assert heard.get(timeout=60) is None
        yield lambda: heard.get(timeout=300)
    finally:
        client.disconnect()
        client.loop_stop()


def open_switches():
    """By the field's own reports, and not the daemon's belief."""
    states = {}
    with subscribed("daemon", "telemetry/+") as report:
        while len(states) < 37:
            states |= {each["branch"]: each["state"] for each in report().get("switches", ())}
    return sorted(branch for branch, state in states.items() if state != "closed")


def act(action, unit=DAEMON, **body):
    token = Path(f"/var/lib/sda/{unit.partition('@')[2]}/token").read_text().strip()
    url, headers = f"http://127.0.0.1:{PORTS[unit]}/api/{action}", {"Authorization": f"Bearer {token}"}
    urlopen(Request(url, json.dumps(body).encode(), headers), timeout=60).close()


@contextmanager
def in_a_pair(unit=DAEMON):
    """The block begins just after a close was sent. Gives the next command, when there is one."""
    with subscribed("testbed", "command/+") as command:
        act("mode", unit, mode="approve")
        plan = until(lambda: (plan := status(unit).get("plan")) and plan["approvable"] and plan)
        act("approve", unit, plan=plan["id"])
        assert command()["action"] == "close"
        yield command


def the_steps_that_init_prints_start_a_daemon_that_is_ready_only_with_its_solver():
    printed = sda(f"init {FOLDER} --testbed")
    edit(FOLDER / "sda.toml", "# operation_cost = 1.0", "operation_cost = 0")
    give_kernels("sda-daemon/north")
    for step in re.findall(r"(?m)^  (\S.*)", printed):
        if "sda-testbed" not in step:
            sh(step)
    assert "the solver is loaded" in log(DAEMON)
    assert status()["mode"] == "advisory"
    until(is_ready)
    until(lambda: show(DAEMON, "StatusText") == "advisory mode")
    assert show(DAEMON, "NRestarts") == "0"


def the_daemon_is_not_root_and_has_its_key_only_as_a_credential():
    pid = show(DAEMON, "MainPID")
    uid = Path(f"/proc/{pid}").stat().st_uid
    assert uid != 0
    as_daemon = f"nsenter --target {pid} --mount setpriv --reuid {uid} --regid {uid} --clear-groups"
    sh(f"{as_daemon} test -r /run/credentials/{DAEMON}.service/daemon.key")
    sh(f"{as_daemon} test -w /var/cache/sda-daemon/north")
    sh(f"{as_daemon} test ! -r {FOLDER}/tls/daemon.key -a ! -r {FOLDER}/tls/ca.key -a ! -w {FOLDER}/sda.toml")


def the_gateway_and_a_worker_reach_the_broker():
    sh(f"cd {FOLDER}/tls && cp -p ftus/field.crt ftu.crt && cp -p ftus/field.key ftu.key")
    for kind, topic, field in (("gateway", "telemetry/+", "online"), ("worker", "capacity/+", "loops")):
        give_kernels(f"sda-{kind}/north")
        with subscribed("daemon", topic) as message:
            sh(f"systemctl start sda-{kind}@north")
            assert field in message()
        sh(f"systemctl stop sda-{kind}@north")
        assert show(f"sda-{kind}@north", "Result") == "success"


def the_testbed_reports_and_the_daemon_advises():
    give_kernels("sda-testbed/north")
    (FOLDER / "slow.toml").write_text(
        'format = 1\n[[faults]]\nkind = "slow"\naction = "close"\ndelay_s = 3\n'
    )
    (drop_in := Path(f"/etc/systemd/system/{TESTBED}.service.d")).mkdir()
    command = re.search(r"ExecStart=.*", (FOLDER / "systemd/sda-testbed@.service").read_text())[0]
    options = f"--speed 0 --ftus 2 --interval 2 --json --scenario {FOLDER}/slow.toml"
    (drop_in / "slow.conf").write_text(f"[Service]\nExecStart=\n{command} {options}\n")
    sh(f"systemctl daemon-reload && systemctl start {TESTBED}")
    until(lambda: status().get("plan"))
    assert "202.68 kW present" in sda(f"status -c {FOLDER}/sda.toml")


def a_reload_takes_the_policy_and_a_bad_one_changes_nothing():
    pid, config = show(DAEMON, "MainPID"), FOLDER / "sda.toml"
    edit(config, "# grid_budget = 200", "grid_budget = 150")
    sh(f"systemctl reload {DAEMON}")
    until(lambda: status()["grid_budget"] == 150, 30)
    edit(config, "grid_budget = 150", "grid_budget = -1")
    sh(f"systemctl reload {DAEMON}")
    until(lambda: "the old policy stays" in log(DAEMON), 30)
    edit(config, "grid_budget = -1", "grid_budget = 150")
    until(lambda: show(DAEMON, "ActiveState") == "active", 30)
    assert (status()["grid_budget"], show(DAEMON, "MainPID")) == (150, pid)
    act("reload")


def a_restart_in_mid_pair_waits_for_the_open():
    edit(
        FOLDER / "sda.toml", '# kind = "pool"', 'kind = "inline"'
    )  # a pool has run, and is slow to start here
    with in_a_pair() as command:
        sh(f"systemctl restart --no-block {DAEMON}")
        assert command()["action"] == "open"
    until(lambda: "started in approve mode" in log(DAEMON) and is_ready())
    assert "middle of" not in log(DAEMON)
    assert len(open_switches()) == TIES
    assert sh(f"journalctl --unit {DAEMON} --output cat SDA_KIND=command").count("command: ") == 2


def the_watchdog_replaces_a_daemon_that_froze_in_mid_pair_and_the_next_ends_the_loop():
    with in_a_pair() as command:
        sh(f"systemctl kill --kill-whom main --signal STOP {DAEMON}")
        until(lambda: len(open_switches()) == TIES - 1, 60)
        assert command()["action"] == "open"
    assert "Watchdog timeout" in log(DAEMON)
    assert "restarted in the middle of the pair" in log(DAEMON)
    until(lambda: len(open_switches()) == TIES and status()["phase"] == "idle")
    assert show(DAEMON, "NRestarts") == "1"


def a_bad_config_is_not_tried_again():
    edit(FOLDER / "sda.toml", "\nmode =", "\nmood =")
    sh(f"! systemctl restart {DAEMON}")
    assert (show(DAEMON, "ActiveState"), show(DAEMON, "ExecMainStatus")) == ("failed", "2")
    assert "mood is not a setting" in log(DAEMON)
    edit(FOLDER / "sda.toml", "\nmood =", "\nmode =")


def a_standby_ends_the_loop_of_a_commander_that_was_killed():
    sda(f"init {FOLDER} --standby")
    sh(f"cd {FOLDER} && cat etcd/table.toml >> sda.toml")
    # Emulation is some twenty times slower.
    edit(FOLDER / "sda.toml", "# lease_s = 3", "lease_s = 30")
    sh(f"printf 'heartbeat-interval: 1000\\nelection-timeout: 10000\\n' | tee -a {FOLDER}/etcd/member-*.yml")
    # A second instance stands in for the second machine.
    sh(f"cp -a {FOLDER} {SECOND} && cd {SECOND}/systemd && mv {DAEMON}.service.d {STANDBY}.service.d")
    edit(SECOND / "sda.toml", "sda/north", "sda/north-b")
    edit(SECOND / "sda.toml", f":{PORTS[DAEMON]}", f":{PORTS[STANDBY]}")
    give_kernels("sda-daemon/north-b")
    sh(f"cp -r {FOLDER}/systemd/. {SECOND}/systemd/. /etc/systemd/system/")
    sh("systemctl enable --now sda-etcd-1@north sda-etcd-2@north")  # a majority
    sh(f"systemctl start {DAEMON} {STANDBY}")
    until(lambda: is_ready() and any(each["fit"] for each in status()["standby"]["others"]))
    until(lambda: "stands by" in show(STANDBY, "StatusText"))
    with in_a_pair() as command:
        sh(f"systemctl kill --kill-whom main --signal KILL {DAEMON}; systemctl stop {DAEMON}")
        assert command()["action"] == "open"
    assert "restarted in the middle of the pair" in log(STANDBY)
    until(lambda: len(open_switches()) == TIES and status(STANDBY)["phase"] == "idle")
    act("stop", STANDBY)
    sh(f"systemctl stop {STANDBY}")
    assert "gave up command" not in log(STANDBY)


def the_field_never_lost_supply():
    sh(f"systemctl stop {TESTBED}")
    summary = json.loads(re.findall(r"(?m)^\{.*", log(TESTBED))[-1])
    assert (summary["operations"], summary["most_loops"], summary["lost_supply"]) == (6, 1, [])
    assert (show(TESTBED, "Result"), show(TESTBED, "NRestarts")) == ("success", "0")


def after_a_reboot_the_first_daemon_has_what_the_standby_did():
    until(is_ready)
    assert (status()["stopped"], status()["operations_24h"]) == (True, 6)
    assert "all switching is held" not in log(DAEMON)
    assert sh("systemctl list-units --failed --no-legend") == ""


BEFORE_THE_REBOOT = [
    the_steps_that_init_prints_start_a_daemon_that_is_ready_only_with_its_solver,
    the_daemon_is_not_root_and_has_its_key_only_as_a_credential,
    the_gateway_and_a_worker_reach_the_broker,
    the_testbed_reports_and_the_daemon_advises,
    a_reload_takes_the_policy_and_a_bad_one_changes_nothing,
    a_restart_in_mid_pair_waits_for_the_open,
    the_watchdog_replaces_a_daemon_that_froze_in_mid_pair_and_the_next_ends_the_loop,
    a_bad_config_is_not_tried_again,
    a_standby_ends_the_loop_of_a_commander_that_was_killed,
    the_field_never_lost_supply,
]


def run(*checks):
    for check in checks:
        began_s = time.monotonic()
        check()
        print(f"ok {time.monotonic() - began_s:4.0f} s  {check.__name__.replace('_', ' ')}")


if __name__ == "__main__":
    if REBOOTED.exists():
        run(after_a_reboot_the_first_daemon_has_what_the_standby_did)
        print("All checks have passed under", sh("systemctl --version").splitlines()[0])
        sh("systemctl poweroff")
    else:
        run(*BEFORE_THE_REBOOT)
        REBOOTED.touch()
        sh("systemctl reboot")
