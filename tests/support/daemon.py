"""`sda run` as a process of its own, on a free port and with a state folder of its own."""

import http.client
import json
import signal
import subprocess
import sys
import time

from prometheus_client.parser import text_string_to_metric_families

from sda_daemon.formats import IEEE33
from sda_simulators.broker import free_port
from sda_simulators.child import SupervisedProcess

PATIENCE_S = 60
COLD_START_S = 280
NO_WAITS = {"sustain_s": 0, "min_interval_s": 0, "secure": False}  # nor for a study of N-1
QUICK = {"settle_s": 0.05}  # for `switching`, where no contact bounces
INLINE = {"kind": "inline"}  # for `workers`, where starting a pool would only cost time


class Daemon:
    """`with Daemon(tmp_path, broker.url, mode="auto", policy=NO_WAITS) as daemon:` is ready inside the block.

    Further keywords are the config's keys, with a dict for a table. `env` adds to the environment.
    `with Daemon(...).start() as daemon:` does not wait.
    """

    def __init__(self, folder, broker_url, network=IEEE33, env=None, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.config = folder / "sda.toml"
        self.settings = {"network": str(network), "state_dir": "state", **settings}
        self.settings["broker"] = {"url": broker_url, **settings.get("broker", {})}
        self.settings["http"] = {"listen": f"127.0.0.1:{self.port}", **settings.get("http", {})}
        self.state_dir = folder / self.settings["state_dir"]
        self._env = [f"{name}={value}" for name, value in (env or {}).items()]
        self._log = folder / "daemon.log"
        self._child = None
        self.configure()

    def __enter__(self):
        try:
            return self if self._child else self.start().ready()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.kill()
        print(self.log)  # pytest shows it when the test fails

    def configure(self, **changes):
        """Write the config file, with these keys replaced."""
        self.settings.update(changes)
        self.config.write_text(toml(self.settings))

    def start(self, prelude=""):
        """Start, or start again, without waiting. `prelude` is Python to run in the process first."""
        program = f"{prelude}\nfrom sda_daemon.cli import main\nmain()"
        command = ["env", *self._env, sys.executable, "-c", program, "run", str(self.config)]
        self._child = SupervisedProcess(command, self._log)
        return self

    def ready(self):
        self.until(lambda: self.request("GET", "/readyz")[0] == 200, COLD_START_S)
        return self

    def kill(self):
        """SIGKILL the daemon and all that it started."""
        if self._child:
            self._child.stop(grace_s=0)

    def terminate(self):
        """SIGTERM the daemon, and return its exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE_S)

    @property
    def process(self):
        return self._child.process

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def token(self):
        return (self.state_dir / "token").read_text().strip()

    def until(self, condition, timeout_s=PATIENCE_S):
        """Return the condition's first true value. Fails at once if the daemon has ended."""

        def holds():
            assert self._child.running, f"the daemon has ended:\n{self.log}"
            try:
                return condition()
            except ConnectionError:
                return None

        return wait(holds, timeout_s)

    def request(self, method, path, body=None, headers=None):
        """Return the status, the body and the headers."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read(), response.headers
        finally:
            connection.close()

    def get(self, path):
        return json.loads(self.request("GET", path, headers=self._reading())[1])

    def _reading(self):
        return {"Authorization": f"Bearer {self.token}"} if self.settings["http"].get("hosts") else {}

    def post(self, action, **body):
        """Act with the token. Returns the HTTP status and the answer."""
        headers = {"Authorization": f"Bearer {self.token}"}
        status, answer, _ = self.request("POST", f"/api/{action}", json.dumps(body), headers)
        return status, json.loads(answer)

    def status(self):
        return self.get("/api/status")

    def alarms(self):
        return {alarm["kind"] for alarm in self.status().get("alarms", [])}

    def history(self, kind):
        """The journal's entries of one kind, oldest first."""
        return self.get(f"/api/history?limit=1000&kind={kind}")["entries"][::-1]

    def metrics(self):
        return self.request("GET", "/metrics", headers=self._reading())[1].decode()

    def metric(self, name, **labels):
        """The sum of the samples that have this name and these labels."""
        samples = [s for family in text_string_to_metric_families(self.metrics()) for s in family.samples]
        return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())

    def cli(self, *arguments):
        """Run an operator's command against this daemon."""
        command = [sys.executable, "-m", "sda_daemon", *arguments, "--config", str(self.config)]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)


def wait(condition, timeout_s=PATIENCE_S):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s in vain"
        time.sleep(0.03)
    return value


def toml(settings):
    def lines(table):
        return [f"{key} = {json.dumps(value, default=str)}" for key, value in table.items()]

    text = lines({key: value for key, value in settings.items() if not isinstance(value, dict)})
    for name, table in settings.items():
        if isinstance(table, dict):
            text += [f"[{name}]", *lines(table)]
    return "\n".join(text) + "\n"
