"""The topics of one network. Its name and every id are percent-encoded, so each fills exactly one level."""

from urllib.parse import quote, unquote


class Topics:
    """The topics under `sda/<network name>/`."""

    def __init__(self, network_name: str) -> None:
        self.root = f"sda/{quote(network_name, safe='')}/"
        self.advice = self.root + "advice"
        self.restoration = self.root + "restoration"
        self.status = self.root + "status"
        self.interrogation = self.root + "interrogation"

    def telemetry(self, ftu: str) -> str:
        return self.of("telemetry", ftu)

    def command(self, branch: str) -> str:
        return self.of("command", branch)

    def ack(self, branch: str) -> str:
        return self.of("ack", branch)

    def of(self, kind: str, element: str) -> str:
        """The topic `<kind>/<element>`."""
        return f"{self.root}{kind}/{quote(element, safe='')}"

    def every(self, kind: str) -> str:
        """The filter that matches `<kind>/<element>` for any element."""
        return f"{self.root}{kind}/+"

    def parse(self, topic: str) -> tuple[str, str]:
        """Return a topic's kind and its decoded id. What it lacks is "": both, for another network's."""
        if not topic.startswith(self.root):
            return "", ""
        kind, _, element = topic[len(self.root) :].partition("/")
        return kind, unquote(element)
