import socket

from sda_simulators.broker import HOST, free_port


def test_a_free_port_is_given_to_no_other_socket_while_its_server_starts():
    ports = {free_port() for _ in range(200)}
    taken = set()
    for _ in range(3000):  # by chance alone, some forty of these would get one of the ports
        with socket.create_server((HOST, 0)) as other:
            taken.add(other.getsockname()[1])
    assert len(ports) == 200
    assert not ports & taken


def test_a_free_port_refuses_clients_until_a_server_listens_on_it():
    address = HOST, free_port()
    with socket.socket() as client:
        assert client.connect_ex(address) != 0
    with socket.create_server(address), socket.socket() as client:
        assert client.connect_ex(address) == 0
