import json
import os
import re
import stat
import tomllib
from datetime import timedelta

import pytest
import yaml
from cryptography import x509

from sda_daemon import deployment
from sda_daemon.deployment import certificates
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.service.config import Config, load_config
from sda_daemon.service.toml_file import read_toml
from sda_daemon.service.worker import WorkerConfig
from tests.support.deployed import edit, init
from tests.support.needs import ROOT


def contents(folder):
    files = (path for path in folder.rglob("*.*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_every_file_names_the_users_grid_and_folder_and_none_the_examples(tmp_path, assigned):
    folder, name = tmp_path / "my grid", load_network(assigned).name
    assert init(folder, "--network", assigned, "--testbed").exit_code == 0
    config = load_config(folder / "sda.toml")
    assert (config.mode, config.state_dir) == ("advisory", folder / "state")
    assert load_network(config.network).branch_ftu == load_network(assigned).branch_ftu
    assert config.broker.load().tls is not None
    assert load_config(folder / "testbed.toml").broker.load().tls is not None
    worker = read_toml(folder / "worker.toml", WorkerConfig)
    assert (worker.grid, worker.ftu) == (name, "odd/é+1")
    (scrape,) = yaml.safe_load((folder / "prometheus/prometheus.yml").read_bytes())["scrape_configs"]
    assert scrape["static_configs"] == [{"targets": [config.http.listen], "labels": {"grid": name}}]
    (provider,) = yaml.safe_load((folder / "grafana/provisioning/dashboards/sda.yml").read_bytes())[
        "providers"
    ]
    assert provider["options"]["path"] == str(folder / "grafana/dashboards")
    assert not [path for path, text in contents(folder).items() if re.search(rb"ieee33|/opt/sda", text)]


def test_each_commented_key_of_the_example_shows_its_default():
    text = (ROOT / "configs/sda.toml").read_text()
    uncommented, keys = re.subn(r"(?m)^# (\w+ = )", r"\1", text)
    assert keys > 10
    assert Config.model_validate(tomllib.loads(uncommented)) == Config.model_validate(tomllib.loads(text))


def test_keys_are_for_their_owner_alone_and_no_testbed_is_admitted_unasked(tmp_path):
    result = init(tmp_path)
    assert 'one FTU named "field"' in result.stderr
    modes = {path.stem: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*.key")}
    assert modes == dict.fromkeys(["ca", "broker", "daemon", "gateway", "field"], 0o600)
    assert stat.S_IMODE((tmp_path / "mosquitto/acl").stat().st_mode) == 0o600
    assert "testbed" not in (tmp_path / "mosquitto/acl").read_text()


def test_a_strict_umask_does_not_hide_the_configs_from_the_units(tmp_path):
    umask = os.umask(0o077)
    try:
        init(tmp_path / "out")
    finally:
        assert os.umask(umask) == 0o077
    hidden = {path.name for path in tmp_path.rglob("*") if not path.stat().st_mode & stat.S_IROTH}
    assert hidden == {"acl", "ca.key", "broker.key", "daemon.key", "gateway.key", "field.key"}


def test_a_broker_for_other_machines_listens_for_them_and_bears_its_name(tmp_path):
    init(tmp_path, "--broker", "mqtts://broker.example:18883")
    assert "\nlistener 18883\n" in (tmp_path / "mosquitto/mosquitto.conf").read_text()
    certificate = x509.load_pem_x509_certificate((tmp_path / "tls/broker.crt").read_bytes())
    assert (
        x509.DNSName("broker.example")
        in certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    )


def test_a_deployment_for_systemd_keeps_its_state_where_the_unit_may_write(tmp_path, monkeypatch):
    monkeypatch.setattr(deployment, "SYSTEM_FOLDER", tmp_path)
    assert "systemctl enable --now sda-daemon@north" in init(tmp_path / "north").stdout
    assert str(load_config(tmp_path / "north/sda.toml").state_dir) == "/var/lib/sda/north"
    assert "\nuser mosquitto\n" in (tmp_path / "north/mosquitto/mosquitto.conf").read_text()


def test_a_second_run_adds_an_ftu_under_the_same_authority_and_changes_nothing(tmp_path):
    init(tmp_path)
    edit(tmp_path / "sda.toml", 'mode = "advisory"', 'mode = "auto"')
    edit(tmp_path / "network.json", '{"id": "7", "from"', '{"id": "7", "ftu": "new", "from"')
    before = contents(tmp_path)
    assert "mosquitto/acl lacks rules" in init(tmp_path).stderr
    after = contents(tmp_path)
    assert after.keys() - before.keys() == {"tls/ftus/new.crt", "tls/ftus/new.key"}
    assert before.items() <= after.items()
    new, authority = (x509.load_pem_x509_certificate(after[f"tls/{n}.crt"]) for n in ("ftus/new", "ca"))
    new.verify_directly_issued_by(authority)
    (tmp_path / "mosquitto/acl").unlink()
    assert "lacks" not in init(tmp_path).stderr
    block = "user new\ntopic read sda/ieee33/interrogation\ntopic read sda/ieee33/command/7\n"
    assert block in (tmp_path / "mosquitto/acl").read_text()


def test_an_older_deployment_without_the_authoritys_key_is_still_filled_in(tmp_path):
    init(tmp_path)
    for name in ("tls/ca.key", "tls/gateway.crt", "tls/gateway.key", "points.csv"):
        (tmp_path / name).unlink()

    assert init(tmp_path).stdout.splitlines()[1:] == ["  points.csv"]


def test_a_second_run_names_the_certificates_near_their_end(tmp_path, monkeypatch):
    assert "expires" not in init(tmp_path / "new").stderr
    monkeypatch.setattr(certificates, "CERTIFICATE_LIFE", timedelta(days=10, hours=1))
    assert "tls/ftus/field.crt expires in 10 days" in init(tmp_path / "old").stderr


@pytest.mark.parametrize(
    ("deleted", "cause"),
    [
        (["daemon.crt"], "daemon.key has no certificate"),
        (["daemon.crt", "daemon.key", "ca.key"], "ca.key: No such file"),
        (["daemon.crt", "daemon.key", "ca.crt"], "ca.crt is missing"),
    ],
)
def test_no_certificate_is_issued_that_would_not_fit_the_others(tmp_path, deleted, cause):
    init(tmp_path)
    for name in deleted:
        (tmp_path / "tls" / name).unlink()
    before = contents(tmp_path)
    result = init(tmp_path)
    assert (result.exit_code, contents(tmp_path)) == (2, before)
    assert cause in result.stderr


def test_another_grid_is_not_mixed_into_a_deployment(tmp_path, assigned):
    init(tmp_path / "out")
    result = init(tmp_path / "out", "--network", assigned)
    assert result.exit_code == 2
    assert "is not the grid in" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["out", "--broker", "mqtt://localhost"], "must look like mqtts://"),
        (["out", "--broker", "mqtts://user:secret@localhost"], "must look like mqtts://"),
        (["out", "--network", "absent.json"], "absent.json"),
        (["out", "--network", "long.json"], "give it a shorter id"),
        (["out", "--etcd", "a,b"], "give 3 or 5 members"),
        (["out", "--etcd", "a,b,a:12380"], "share a port"),
        (["out", "--etcd", "a,b,localhost"], "on loopback"),
        (["out", "--etcd", "a,b,me:secret@c"], "must look like HOST"),
        (["out\nuser root"], "line break"),
        (["long.json"], "long.json"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    grid = json.loads(IEEE33.read_text())
    grid["branches"][0]["ftu"] = "x" * 65
    (tmp_path / "long.json").write_text(json.dumps(grid))
    result = init(*arguments)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert "secret" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["long.json"]


def test_a_trial_of_a_pair_has_two_configs_that_differ_only_in_port_and_folder(tmp_path):
    assert "standby.toml" in init(tmp_path, "--standby").stdout
    first, second = (dict(load_config(tmp_path / name)) for name in ("sda.toml", "standby.toml"))
    assert {key for key in first if first[key] != second[key]} == {"state_dir", "http"}
    assert len(first["standby"].etcd) == 3


def test_a_deployment_becomes_a_pairs_and_keeps_its_members(tmp_path, monkeypatch):
    monkeypatch.setattr(deployment, "SYSTEM_FOLDER", tmp_path)
    init(north := tmp_path / "north")
    assert not [name for name in contents(north) if "etcd" in name or "standby" in name]

    assert "append etcd/table.toml" in init(north, "--etcd", "a.example, 10.0.0.2:3000,[fd00::3]").stderr
    with (north / "sda.toml").open("a") as config:
        config.write((north / "etcd/table.toml").read_text())
    urls = ("https://a.example:12379", "https://10.0.0.2:3000", "https://[fd00::3]:12379")
    assert load_config(north / "sda.toml").standby.etcd == urls
    member = yaml.safe_load((north / "etcd/member-2.yml").read_text())
    assert (member["advertise-client-urls"], member["listen-peer-urls"]) == (urls[1], "https://0.0.0.0:3001")
    assert member["data-dir"] == "/var/lib/sda-etcd/north/2"
    assert not [
        path for path, text in contents(north / "etcd").items() if re.search(rb"ieee33|localhost", text)
    ]

    for ending in ("crt", "key"):
        (north / f"tls/etcd/member-2.{ending}").unlink()
    assert len(init(north).stdout.splitlines()[1:]) == 2
    assert "names other members" in init(north, "--etcd", "a,b,c").stderr
