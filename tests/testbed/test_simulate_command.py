"""`sda simulate` as a user runs it."""

import asyncio
import json
import signal
import sys
import time

import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection
from sda_simulators.broker import free_port


async def test_it_plays_profiles_and_fails_when_a_command_takes_supply(broker, tmp_path):
    (tmp_path / "loads.csv").write_text("time,18 [kW]\n00:00,11\n12:00,22\n")
    (tmp_path / "sda.toml").write_text(f"network = '{IEEE33}'\n[broker]\nurl = '{broker.url}'\n")
    options = f"--profiles {tmp_path}/loads.csv --speed 100000 --ftus 1 --interval 0.05 --json".split()
    reports = asyncio.Queue()
    async with Connection(BrokerSettings(url=broker.url).load(), lambda *m: reports.put_nowait(m[1])) as link:
        await link.listen("sda/ieee33/telemetry/+")
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "sda_daemon", "simulate", tmp_path / "sda.toml", *options, stdout=-1
        )

        async def reported(p_kw):
            while not any(
                e["bus"] == "18" and e["p_kw"] == p_kw for e in json.loads(await reports.get())["loads"]
            ):
                pass

        try:
            await reported(11)
            await reported(22)
            command = {"id": "1", "branch": "17", "action": "open", "ts": 0, "expires": time.time() + 600}
            link.send("sda/ieee33/command/17", json.dumps(command), qos=1)
            await reported(0)
        finally:
            process.send_signal(signal.SIGTERM)
        summary = json.loads((await process.communicate())[0])
    assert (process.returncode, summary["cut_off_by_command"]) == (1, ["18"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "format must be 1"),
        ("format = 1\n[[faults]]\nkind = 'gremlin'", "faults.0.kind must be 'refused'"),
        ("format = 1\n[[faults]]\nkind = 'late'", '"late" needs delay_s'),
        ("format = 1\n[[faults]]\nkind = 'offline'\nbranch = 7", '"offline" takes no branch'),
        ("format = 1\n[[faults]]\nkind = 'stuck'\nbranch = 99", "no branch '99'"),
        ("format = 1\n[[faults]]\nkind = 'silent'\nftu = 'x'", "no FTU 'x'"),
        ("format = ", "not valid TOML"),
    ],
)
def test_a_bad_scenario_is_named_before_anything_connects(tmp_path, text, message):
    (tmp_path / "faults.toml").write_text(text)
    options = ["--scenario", str(tmp_path / "faults.toml"), "--broker", f"mqtt://127.0.0.1:{free_port()}"]
    result = CliRunner().invoke(main, ["simulate", str(IEEE33), *options, "--duration", "0.1"])
    assert result.exit_code == 2
    assert "faults.toml" in result.stderr
    assert message in result.stderr
